"""The numbers behind a `Ratings`: arrange the games, learn what is not given, and run EP.

It all happens in float64, and the results are NumPy's.
"""

from typing import NamedTuple

import jax
import numpy as np

from sunjax.inputs.warning import warn
from sunjax.ratings.arranging import Arranged, arrange, outcome_in_order
from sunjax.ratings.learning import Given, Learnt, learn
from sunjax.ratings.propagation import Parameters
from sunjax.ratings.records import Record
from sunjax.ratings.skills import TOLERANCE, Skills, smooth
from sunjax.ratings.timelines import Timelines
from sunjax.runtime.failures import report
from sunjax.runtime.padding import rounded_up
from sunjax.runtime.placement import in_float64

# The ratio of one padded size to the next. A few more games then mostly find their programs
# compiled, and under a tenth of the work is wasted.
_GROWTH = 1.1


class Fitted(NamedTuple):
    """What was found from a record with n games and A appearances."""

    skills: Skills  # Its arrays may have more than n rows, for the padding.
    params: Parameters
    ok: bool  # Whether both EP and the learning converged.
    sites: np.ndarray  # (2, A) In the order of the record's appearances.
    timelines: Timelines


def fit_record(
    record: Record, y: np.ndarray, given: Given, earlier_sites: np.ndarray | None, progress: bool
) -> Fitted:
    """The skills and the parameters for these results y (n,). It warns if they did not converge.

    If all parameters are given, EP starts from any `earlier_sites`, which are those of a fit to the
    record's first games.
    """
    appearances = record.appearances()
    times = record.when()
    num_games = rounded_up(len(y), _GROWTH)
    num_places = rounded_up(len(record.players), _GROWTH)
    arranged = arrange(appearances, y, times, record.X, num_games, num_places)
    if given.outcome is not None:
        given = given._replace(outcome=outcome_in_order(given.outcome, arranged.rows, y.dtype))

    with in_float64():
        params = given.if_complete()
        if params is None:
            learnt = learn(arranged.games, given, progress)
        else:
            start = _starting_sites(earlier_sites, arranged, len(record.players))
            learnt = Learnt(params=params, sites=start, converged=True)
        games = jax.device_put(arranged.games)
        on_device = smooth(games, learnt.params, learnt.sites, TOLERANCE, arranged.rows)
        conclusion, params = jax.device_get((on_device, learnt.params))

    skills = report((conclusion.skills, conclusion.failures))
    if skills.ok and not learnt.converged:
        warn("Learning did not converge, so W, P0 and the coefficients may be off. Give some.")

    is_real = np.asarray(arranged.games.sign) != 0
    origins = np.asarray(arranged.origins)[is_real]
    sites = conclusion.sites[:, is_real]
    rows = record.rows[origins]
    timelines = Timelines(
        players=record.players[origins],
        rows=rows,
        times=times[rows],
        up_to=conclusion.messages.forward[:, is_real] + sites,
        onward=conclusion.messages.backward[:, is_real] + sites,
        W=float(params.W),
        P0=float(params.P0),
    )
    return Fitted(
        skills=skills,
        params=params,
        ok=bool(skills.ok) and learnt.converged,
        sites=sites[:, np.argsort(origins)],
        timelines=timelines,
    )


def _starting_sites(earlier: np.ndarray | None, arranged: Arranged, count: int) -> np.ndarray:
    """Sites in the order of the chains. Those of the record's `count` that are new are flat."""
    sites = np.zeros((2, count))
    if earlier is not None:
        sites[:, : earlier.shape[1]] = earlier
    is_real = np.asarray(arranged.games.sign) != 0
    return np.where(is_real, sites[:, arranged.origins], 0)
