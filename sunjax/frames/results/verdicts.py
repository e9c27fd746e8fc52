"""The words around a report's table."""

import math

from sunjax.frames.fits import AIM, Fit


def heading(fit: Fit) -> list[str]:
    """The formula, the outcome and the data."""
    reader, rows = fit.design.reader, fit.rows
    first, last = reader.clock.text(rows.times[[0, -1]])
    span = f"{rows.usable.sum():,} values from {first} to {last}, in steps of {reader.clock}"
    span += "".join(f", {len(x.labels):,} of {name}" for name, x in reader.groupings.items())
    return [reader.formula, f"{reader.response.name}: {reader.response}", span]


def verdict(fit: Fit, notes: list[str]) -> list[str]:
    """What the draws are, and whether to trust them."""
    trusted = (
        f"The computation can be trusted: its {len(fit.fixed):,} draws are independent, "
        f"and no probability is off by more than about {fit.draws.distance:.2g}."
    )
    if math.isnan(fit.draws.distance):
        trusted = _about_chains(fit)
    if fit.options.tolerance is None and fit.draws.distance > AIM:
        trusted += f" To wait for a closer answer, pass tolerance={AIM}."
    return [
        trusted if fit.draws.ok else "The computation FAILED, so do not trust these figures.",
        *notes,
    ]


def _about_chains(fit: Fit) -> str:
    design, text = fit.design, "The draws come from Markov chains."
    if fit.chains is not None:
        effective_draws, r_hat = fit.mixing
        text += f" Each row has at least {effective_draws:,.0f} effective draws"
        text += f", and an R-hat of at most {r_hat:.2f}."
    has_states = design.reader.has_series or (design.own & design.drifts).any()
    if (has_states or design.selected.any()) and not design.reader.response.is_gaussian:
        text += " The likelihood is EP's approximation."
    if design.reader.has_series:
        text += " A parameter that each series has is shown as its median across them."
    return text
