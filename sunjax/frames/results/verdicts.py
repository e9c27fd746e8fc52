"""The words around a report's table."""

import math
import textwrap

from sunjax.frames.fits import Fit
from sunjax.frames.options import AIM
from sunjax.frames.series.single import needs_single_chains

_WIDTH = 100  # Characters.


def heading(fit: Fit) -> list[str]:
    """The lines above the table: the formula, the outcome and the data."""
    reader = fit.design.reader
    first, last = reader.clock.text(fit.rows.times[[0, -1]])
    data = f"{fit.rows.usable.sum():,} values from {first} to {last}, in steps of {reader.clock}"
    for name, grouping in reader.groupings.items():
        data += f", {len(grouping.labels):,} of {name}"
    return [reader.formula, f"{reader.response.name}: {reader.response}", data]


def verdict(fit: Fit, notes: list[str]) -> list[str]:
    """The paragraphs below the table: whether to trust the draws, and then these notes."""
    return [textwrap.fill(paragraph, _WIDTH) for paragraph in [_about_draws(fit), *notes]]


def _about_draws(fit: Fit) -> str:
    if not fit.draws.ok:
        return "The computation FAILED, so do not trust these figures."
    distance = fit.draws.distance
    if math.isnan(distance):
        return _about_chains(fit)
    text = (
        f"The computation can be trusted: its {fit.num_draws:,} draws are independent, "
        f"and no probability is off by more than about {distance:.2g}."
    )
    if fit.options.tolerance is None and distance > AIM:
        text += f" To wait for a closer answer, pass tolerance={AIM}."
    return text


def _about_chains(fit: Fit) -> str:
    design = fit.design
    text = "The draws come from Markov chains."
    if fit.chains is not None:
        text += f" Each row has at least {fit.mixing.effective_draws:,.0f} effective draws"
        text += f", and an R-hat of at most {fit.mixing.r_hat:.2f}."
    has_own_states = design.reader.has_series or design.own_coefficients.num_states
    has_states = has_own_states or design.selected.any() or needs_single_chains(design, fit.rows)
    if has_states and not design.reader.response.is_gaussian:
        text += " The likelihood is approximated, by expectation propagation."
    if design.reader.has_series:
        text += " A parameter that each series has is shown as its median across them."
    return text
