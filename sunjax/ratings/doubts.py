"""What a list of games cannot tell, or where its ratings would mislead, in words.

Each `about_` function returns a list with the text of one warning, or an empty list. Throughout,
`played` (n,) says which games have a result.
"""

from collections.abc import Hashable, Mapping

import numpy as np

from sunjax.inputs.labels import alike
from sunjax.ratings.records import Record

_MOST_NAMES_SHOWN = 12
_MOST_LEAGUES_SHOWN = 4
# Lower limits here would warn of more harmless tables, and higher ones miss more misleading ones.
_SMALLEST_LEAGUE = 3
_STRAY_SHARE = 0.02  # A table is useful with up to this share of competitors in other leagues.
_LOYAL_SHARE = 0.5  # Partners are fixed if they are the same in over this share of pairs of games,
_FEWEST_REPEATS = 100  # and in over so many of those pairs.


def about_record(record: Record, played: np.ndarray, known: int = 0) -> list[str]:
    """All doubts about who plays whom. The first `known` names have been looked at before."""
    return [
        *about_names(record.names, known),
        *about_leagues(record, played),
        *about_line_ups(record),
    ]


def about_names(names: Mapping[Hashable, int], known: int = 0) -> list[str]:
    """A warning of names that look like others, if any of them came after the first `known`."""
    if len(names) <= known:
        return []
    similar = alike(names)
    if all(names[name] < known for name in similar):
        return []
    shown = similar[:_MOST_NAMES_SHOWN]
    return [
        f"These names look alike, but count as different competitors: {shown}. Spell each in one "
        "way."
    ]


def can_show_drift(record: Record, played: np.ndarray) -> bool:
    """Whether anyone has played at two different times."""
    rows = record.rows
    has_played = played[rows]
    players = record.players[has_played]
    times = record.when()[rows[has_played]]
    one_time_of_each = np.zeros(len(record.names))
    one_time_of_each[players] = times
    return bool((times != one_time_of_each[players]).any())


def about_leagues(record: Record, played: np.ndarray) -> list[str]:
    """A warning of leagues, which are sets of competitors that no chain of games connects."""
    names = list(record.names)
    sizes = np.bincount(_leagues(record, played))
    largest_first = np.argsort(-sizes, stable=True)
    leagues = largest_first[sizes[largest_first] >= _SMALLEST_LEAGUE]
    num_strays = sizes[leagues[1:]].sum()
    if num_strays <= _STRAY_SHARE * len(names):
        return []
    examples = [f"{sizes[i]:,} with {names[i]!r}" for i in leagues[:_MOST_LEAGUES_SHOWN]]
    return [
        f"The competitors form {len(leagues):,} leagues that never meet, such as "
        f"{', '.join(examples)}. Skills cannot be compared between them, so rate each by itself."
    ]


def _leagues(record: Record, played: np.ndarray) -> np.ndarray:
    """For each competitor, the least number of any to which games connect it.

    These are the connected components of a graph, by a union-find that takes all links at once.
    """
    # It is enough to link each player of a game to the next.
    rows = record.rows
    is_link = played[rows[1:]] & (rows[1:] == rows[:-1])
    one_end = record.players[:-1][is_link]
    other_end = record.players[1:][is_link]

    league = np.arange(len(record.names))
    while (league[one_end] != league[other_end]).any():
        higher = np.maximum(league[one_end], league[other_end])
        lower = np.minimum(league[one_end], league[other_end])
        np.minimum.at(league, higher, lower)  # Each league joins the lowest that it meets.
        while (league != league[league]).any():  # That one may have joined another in turn.
            league = league[league]
    return league


def about_line_ups(record: Record) -> list[str]:
    """A warning of players who mostly have the same partner, whose skills are far from independent.

    A player's partner is the next one on the side, in the order of their numbers.
    """
    if record.sizes.max() < 2:
        return []
    side = np.repeat(np.arange(record.sizes.size), record.sizes.ravel())
    by_side = np.lexsort([record.players, side])
    players = record.players[by_side].astype(np.int64)
    has_partner = side[1:] == side[:-1]
    player = players[:-1][has_partner]
    partner = players[1:][has_partner]

    _, games_together = np.unique(player * len(record.names) + partner, return_counts=True)
    with_same_partner = _ordered_pairs(games_together)
    with_any_partners = _ordered_pairs(np.bincount(player))
    if with_same_partner <= max(_LOYAL_SHARE * with_any_partners, _FEWEST_REPEATS):
        return []
    return [
        "Most players keep the same partners, but rate takes their skills as independent. So the "
        "sds and P0 are far too small, and the probabilities are off. Give each team one name."
    ]


def _ordered_pairs(counts: np.ndarray) -> int:
    """The ordered pairs of games that lie within one set, for sets with these numbers of games."""
    return int((counts * (counts - 1)).sum())
