"""The priors of a formula. The defaults scale with the data, so the data's units do not matter.

The model sees covariates, and a measured y, centred and scaled. There a fixed coefficient's prior
is a wide normal, and each term sets the priors of its own sds from the signal's spread. Any prior
that the user gave then takes the place of a default.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from sunjax.frames.identification import is_constant
from sunjax.frames.priors import Parameter, Prior, Unknown, normal
from sunjax.frames.reading.rows import FrameRows, Reader
from sunjax.frames.terms.base import Scales

# The sd of a coefficient, for one sd of its covariate. Any plausible effect lies well inside.
_WIDE = 5.0  # In the outcome's own unit of the signal.
_WIDE_IF_MEASURED = 10.0  # In sds of y.


def scales_of(reader: Reader, rows: FrameRows, is_centred: bool) -> Scales:
    """The centre and the spread of the signal, from the usable rows."""
    response = reader.response
    middle, spread, unit = response.location(rows.y, rows.values, rows.offset)
    centre = 0.0
    scale = 1.0
    wide = _WIDE * unit
    if response.is_measured:
        if is_centred:
            centre = middle
            scale = spread
        else:
            scale = float(np.hypot(middle, spread))  # The root mean square.
        middle = 0.0
        spread = 1.0
        wide = _WIDE_IF_MEASURED
    all_steps = reader.clock.steps(reader.clock.times)
    return Scales(
        centre=centre,
        scale=scale,
        centred=is_centred,
        level_drifts=is_centred and any(term.sets_level and term.drifts for term in reader.terms),
        middle=middle,
        spread=spread,
        wide=wide,
        span=float(rows.steps[-1] - rows.steps[0]) + 1,
        whole_steps=bool((all_steps % 1 == 0).all()),
    )


class Defaults(NamedTuple):
    """What the terms ask for. The arrays are those of `Design`."""

    centres: np.ndarray
    scales: np.ndarray
    a0: np.ndarray
    sd0: np.ndarray
    unknowns: list[Unknown]
    own_unknowns: list[Unknown]  # Those among them that belong to each series' own terms.


def defaults_of(reader: Reader, rows: FrameRows, data: Scales) -> Defaults:
    """How each term scales its columns, and its default priors."""
    X = reader.loadings(rows)
    has_level = any(term.sets_level for term in reader.terms)
    centres = np.zeros(X.shape[1])
    scales = np.zeros(X.shape[1])
    sizes = np.zeros(X.shape[1])  # Of the columns, once they are standardised.
    a0 = np.zeros(X.shape[1])
    sd0 = np.zeros(X.shape[1])
    unknowns = []
    own_unknowns = []
    for term, place in reader.places(level_first=True):
        centres[place], scales[place], sizes[place] = term.standardised(X[:, place], data)
        a0[place], sd0[place] = term.first_law(sizes[place], data)
        if term.is_selected:
            # A constant column has no spread to scale its slab by, and no row can reject that slab.
            # So its later values would reach a forecast with a weight that only their unit decides.
            standardised = (X[:, place] - centres[place]) / scales[place]
            level_takes_it_up = has_level and not term.grouping
            sd0[place] = np.where(is_constant(standardised, level_takes_it_up), 0, sd0[place])

        moving_sizes = sizes[place]  # How much a step of each coefficient moves the signal.
        if term.drifts and term.is_covariate and data.centred and not data.level_drifts:
            # The intercept, which is first, makes up for the first value times the column's mean.
            means = (X[:, place].mean(0) - centres[place]) / scales[place]
            made_up = means * sd0[place]
            independent_sds = np.append(sd0[0], made_up)
            sd0[0] = np.linalg.norm(independent_sds)
            moving_sizes = np.hypot(moving_sizes, means)
        of_term = term.parameters(moving_sizes, data.scale / scales[place], data)
        unknowns += of_term
        if term.is_own:
            own_unknowns += of_term
    return Defaults(
        centres=centres, scales=scales, a0=a0, sd0=sd0, unknowns=unknowns, own_unknowns=own_unknowns
    )


class CoefficientPriors(NamedTuple):
    """The fields of `Design` with these names."""

    a0: np.ndarray
    sd0: np.ndarray
    labels: dict[str, str]


def coefficient_priors(
    reader: Reader, data: Scales, defaults: Defaults, unused: dict[str, Prior]
) -> CoefficientPriors:
    """The user's priors in place of the defaults. Each one that is taken leaves `unused`."""
    a0 = defaults.a0.copy()
    sd0 = defaults.sd0.copy()
    labels = {}
    for term, place in reader.places():
        if not term.is_listed:
            continue
        for i, name in enumerate(term.names, place.start):
            shared = term.shared_prior(name)
            if shared:
                if name in unused:
                    raise ValueError(f"{name!r} shares its prior, {shared}, and takes no other.")
                labels[name] = shared
                continue

            unit = data.scale / defaults.scales[i]  # Takes the coefficient to the user's units.
            if name in unused:
                mean_and_sd = unused.pop(name).normal
                if mean_and_sd is None:
                    raise ValueError(f"The prior of the coefficient {name!r} must be normal.")
                a0[i], sd0[i] = np.divide(mean_and_sd, unit)
            origin = data.centre if term.sets_level else 0.0
            labels[name] = normal(a0[i] * unit + origin, sd0[i] * unit).label
            if term.sets_level and defaults.centres.any():
                labels[name] += " at the mean covariates"
    return CoefficientPriors(a0=a0, sd0=sd0, labels=labels)


def parameters_of(unknowns: list[Unknown], given: Mapping[str, Prior]) -> dict[str, Parameter]:
    """The parameters by name, with any given prior. Of those that share a name the first counts."""
    parameters = {}
    for unknown in unknowns:
        if unknown.name not in parameters:
            prior = given.get(unknown.name, unknown.prior)
            parameters[unknown.name] = Parameter.of(unknown._replace(prior=prior))
    return parameters
