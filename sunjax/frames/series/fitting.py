"""Running the chain of the nested approximation, for as long as the data's size allows."""

from typing import Any

import numpy as np

from sunjax.frames.design import Design
from sunjax.frames.fits import Options
from sunjax.frames.rows import FrameRows
from sunjax.frames.series.chain import Chain
from sunjax.frames.series.draws import SeriesFit
from sunjax.inputs import checks
from sunjax.inputs.warning import warn
from sunjax.runtime.devices import check_memory
from sunjax.runtime.progress import Status
from sunjax.runtime.results import Estimate, JointDraws
from sunjax.runtime.waiting import expect

_MOST_TURNS = 30  # Of the warm-up.
_PILOT = 200  # Series. With many more, these find the parameters' law first.
_UNSETTLED = (
    "The parameters of {} did not settle. Look for extreme or constant stretches there, drop a "
    "term that drifts, or give narrower priors."
)


def fit_series(design: Design, rows: FrameRows, options: Options, progress: bool) -> SeriesFit:
    """Smaller data gets more turns, and more points in each."""
    count, status = checks.check_count("num_samples", options.num_samples), Status(progress)
    chain = Chain(design, rows, random := options.random(0))
    size = chain.shared.size + chain.shared.channels[:, :1].size + len(design.drifts)
    check_memory(32 * count * size, "The draws of what the series share", "Ask for fewer.")
    work = rows.size * (1 + chain.shared.size**2 / 2**13) + chain.shared.size**3 / 2**9
    if not progress:  # The seconds are those of two cores.
        expect(
            1.5e-4 * (work / 6 + rows.size),
            "A shared term that drifts costs the most, and progress=True shows how far it is.",
        )
    if len(chain.own) > 5 * _PILOT:
        some = np.isin(rows.series, random.choice(chain.series, _PILOT, replace=False))
        _warm_up(pilot := Chain(design, rows.take(some), random), status)
        chain.start_from(pilot)
        is_settled = _warm_up(chain, status, 1)
    else:
        is_settled = _warm_up(chain, status)
    turns, kept = 2 ** int(np.clip(np.log2(2**19 / work), 3, 6)), []
    is_small = rows.size < 2**16
    members = max(16 * is_small // turns, 1)
    points = 2 * int(np.clip(2**15 // rows.size, 3, 32)) if is_small else 4
    for turn in range(-(turns // 6) * is_small, turns):  # The first few are dropped.
        status.show("drawing", max(turn, 0) + 1, turns)
        kept.append(chain.turn(-(-count // (2 * turns)), members, points))
    status.end()
    # Draws 2t and 2t + 1 are from turn t, and so on round after round. The first are the members.
    params, fixed, states, own, roots = (
        np.stack(x, 1).reshape(len(x[0]) * turns * 2, *x[0].shape[2:])[:count]
        for x in zip(*kept[-turns:], strict=True)
    )
    failure = "" if is_settled and np.isfinite(states.sum() + fixed.sum()) else "the series"
    if len(stuck := chain.series[np.flatnonzero(chain.evenness < 1.05)]) and not chain.is_tied:
        names = ", ".join(map(repr, design.reader.series.labels[stuck[:5]]))
        failure = names + f" and {len(stuck) - 5} more series" * (len(stuck) > 5)
    if failure := failure and _UNSETTLED.format(failure):
        warn(failure)

    def with_zeros(x: np.ndarray, among: np.ndarray) -> Any:
        whole = np.zeros((*x.shape[:-1], among.sum()))
        whole[..., ~design.own[among]] = x
        return whole

    ok: Any = np.bool_(not failure)
    unknown: Any = np.float64(np.nan)
    rest: tuple = Estimate(unknown, unknown, ok & False), unknown, unknown, ok
    draws = JointDraws(params, with_zeros(states, design.drifts), *rest)
    rest = failure, chain.shared.steps, own, roots, tuple(chain.sites)
    fit = SeriesFit(design, rows, options, draws, with_zeros(fixed, ~design.drifts), *rest)
    return fit.with_others(chain.series)


def _warm_up(chain: Chain, status: Status, least: int = 2) -> bool:
    """Whether it settled, after the `least` turns and one more."""
    for turn in range(_MOST_TURNS):
        status.show("finding the parameters", turn + 1)
        if chain.warm_up(turn, 8 if turn else 2) and turn >= least:
            return True
    return False
