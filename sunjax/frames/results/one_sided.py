"""Finding the coefficients that the data bound on one side only, as a class of zero counts does."""

import numpy as np

from sunjax.frames.fits import Fit

_LARGE = 1.5  # For one sd of a coefficient to move a signal by this much, little must hold it.


def one_sided(fit: Fit) -> list[str]:
    """In words, each coefficient that moves only rows whose y is at a limit, all away from it."""
    design, usable = fit.design, fit.rows.usable
    sides = design.reader.response.sides(fit.rows.y, fit.rows.values)[usable]
    if not sides.any():
        return []
    # A drifting coefficient counts by its mean over time, since its steps have their own prior.
    means = fit.draws._replace(samples=fit.draws.samples.mean(1, keepdims=True))
    still = Fit(design, fit.rows.take([usable.argmax()]), fit.options, means, fit.fixed)
    constant, F = still.states()[:, 0], design.F(fit.rows)[usable]
    draws = {name: x for name, (x, _) in fit.scalars().items() if name not in design.parameters}
    draws = {name: x for name, x in draws.items() if (x != 0).all()}  # A spike is a bound.
    if levels := [term.name for term in design.terms if term.sets_level and term.drifts]:
        draws |= {name: x[:, 0] for name, x in still.shares() if name.startswith(levels[0])}
    found: dict[str, list[str]] = {"above": [], "below": []}
    for name, x in draws.items():
        shift = F @ ((x - x.mean()) @ constant / (len(x) * x.std() or np.inf))
        moved = abs(shift) > 0.2 * abs(shift).max()
        agreement = (np.sign(shift) * sides)[moved]
        if abs(shift).max() > _LARGE and abs(agreement.sum()) == len(agreement):
            found["below" if agreement[0] > 0 else "above"].append(name)
    return [
        f"{', '.join(names)} {'is' if len(names) == 1 else 'are'} bounded only from {side}, since "
        f"{design.reader.response.name} is at its limit in every row that this moves. The other "
        "end of the interval, and the mean, come from the prior."
        for side, names in found.items()
        if names
    ]


def at_top_of_range(fit: Fit) -> list[str]:
    """In words, each parameter that the data would take beyond the range of its prior's table."""
    return [
        f"{name} is at the largest value that can be drawn, and may be far larger. So little "
        f"noise suggests that a covariate was computed from {fit.design.reader.response.name}."
        for i, (name, parameter) in enumerate(fit.design.parameters.items())
        if parameter.is_at_top(fit.draws.params[:, i])
    ]
