"""What a list of games cannot tell, or where its ratings would mislead, in words."""

from typing import Any

import numpy as np

from sunjax.inputs.labels import alike
from sunjax.ratings.records import Record


def about_names(names: Any, known: int = 0) -> list[str]:
    """Names that look like others, if any of them came after the first `known`."""
    similar = alike(names) if len(names) > known else []
    text = f"These names look alike, but count as different competitors: {similar[:12]}."
    return [text + " Spell each in one way."] * any(names[x] >= known for x in similar)


def can_show_drift(record: Record, played: np.ndarray) -> bool:
    """Whether anyone has played at two times."""
    seen = played[record.rows]
    players, times = record.players[seen], record.when()[record.rows[seen]]
    last = np.zeros(len(record.names))
    last[players] = times
    return bool((times != last[players]).any())


def about_leagues(record: Record, played: np.ndarray) -> list[str]:
    """Sets of three or more competitors that no chain of games connects."""
    linked = played[record.rows[1:]] & (record.rows[1:] == record.rows[:-1])
    ends = np.stack([record.players[:-1][linked], record.players[1:][linked]])
    league = np.arange(len(record.names))
    while np.ptp(pairs := league[ends], axis=0).any():  # Each takes the least number in its league.
        np.minimum.at(league, pairs.max(0), pairs.min(0))
        while (league != league[league]).any():
            league = league[league]
    sizes, names = np.bincount(league), list(record.names)
    large = [i for i in np.argsort(-sizes, stable=True) if sizes[i] > 2]
    if sizes[large[1:]].sum() <= 0.02 * len(names):  # A few strays leave a table useful.
        return []
    listed = ", ".join(f"{sizes[i]:,} with {names[i]!r}" for i in large[:4])
    return [
        f"The competitors form {len(large):,} leagues that never meet, such as {listed}. Skills "
        "cannot be compared between them, so rate each by itself."
    ]


def about_line_ups(record: Record) -> list[str]:
    """Players who mostly have the same partner, whose skills are far from independent."""
    if record.sizes.max() < 2:
        return []
    sides = np.repeat(np.arange(record.sizes.size), record.sizes.ravel())
    players = record.players[np.lexsort([record.players, sides])].astype(np.int64)
    together = sides[1:] == sides[:-1]
    # Of two games of one player, how often the next name on the side is the same in both.
    pairs = players[:-1][together] * len(record.names) + players[1:][together]
    same, games = np.unique(pairs, return_counts=True)[1], np.bincount(players[:-1][together])
    if not (same * (same - 1)).sum() > max(0.5 * (games * (games - 1)).sum(), 100):
        return []
    return [
        "Most players keep the same partners, but rate takes their skills as independent. So the "
        "sds and P0 are far too small, and the probabilities are off. Give each team one name."
    ]
