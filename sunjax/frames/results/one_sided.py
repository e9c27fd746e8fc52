"""Finding the coefficients that the data bound on one side only, as a class of zero counts does.

All coefficients are regressed on the one in question, over the posterior's draws. That gives the
shift of each row's signal for one sd of it. If the shift is large, and each row that it moves has a
y at its limit on that side, then nothing but the prior stops the coefficient from going further.
"""

import numpy as np

from sunjax.frames.fits import Fit
from sunjax.frames.results.components import shares

_LARGE = 1.5  # For one sd of a coefficient to move a signal by this much, little must hold it.
_MOVED = 0.2  # A row counts as moved if its shift is over this share of the largest.


def one_sided(fit: Fit) -> list[str]:
    """In words, each coefficient that moves only rows whose y is at a limit, all away from it."""
    response = fit.design.reader.response
    usable = fit.rows.usable
    sides = response.sides(fit.rows.y, fit.rows.values)[usable]
    if not sides.any():
        return []

    still = _without_time(fit)
    coefficients = still.last_states()
    F = fit.design.F(fit.rows)[usable]
    bounded: dict[str, list[str]] = {"above": [], "below": []}
    for name, draws in _candidates(fit, still).items():
        sd = draws.std()
        if sd == 0:
            continue
        for_one_sd = (draws - draws.mean()) @ coefficients / (len(draws) * sd)
        shift = F @ for_one_sd
        largest = abs(shift).max()
        # It is 1 where a row is content with a larger value, and −1 where with a smaller.
        agreement = (np.sign(shift) * sides)[abs(shift) > _MOVED * largest]
        if largest > _LARGE and abs(agreement.sum()) == len(agreement):
            bounded["below" if agreement[0] > 0 else "above"].append(name)
    return [
        f"{', '.join(names)} {'is' if len(names) == 1 else 'are'} bounded only from {side}, since "
        f"{response.name} is at its limit in every row that this moves. The other "
        "end of the interval, and the mean, come from the prior."
        for side, names in bounded.items()
        if names
    ]


def _without_time(fit: Fit) -> Fit:
    """A fit of one row, in which a drifting coefficient is its mean over time.

    Its steps need no check, since they have their own prior.
    """
    one_row = fit.rows.take(np.flatnonzero(fit.rows.usable)[:1])
    means = fit.with_draws(drifting=fit.drifting.mean(1, keepdims=True)).draws
    return Fit(design=fit.design, rows=one_row, options=fit.options, draws=means, fixed=fit.fixed)


def _candidates(fit: Fit, still: Fit) -> dict[str, np.ndarray]:
    """The draws (R,) of the summary's coefficients, and of the mean of a level that drifts."""
    design = fit.design
    candidates = {
        name: draws
        for name, (draws, _) in fit.scalars().items()
        if name not in design.parameters and (draws != 0).all()  # A spike at zero is a bound.
    }
    levels = [term.name for term in design.terms if term.sets_level and term.drifts]
    if levels:
        for name, draws in shares(still):
            if name.startswith(levels[0]):
                candidates[name] = draws[:, 0]
    return candidates


def at_top_of_range(fit: Fit) -> list[str]:
    """In words, each parameter that the data would take beyond the range of its prior's table."""
    return [
        f"{name} is at the largest value that can be drawn, and may be far larger. So little "
        f"noise suggests that a covariate was computed from {fit.design.reader.response.name}."
        for i, (name, parameter) in enumerate(fit.design.parameters.items())
        if parameter.is_at_top(fit.coordinates[:, i])
    ]
