"""The paths of a fit's parts, in the user's units: each term's share, and drifting coefficients."""

from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np

from sunjax.frames.fits import Fit

NamedPaths: TypeAlias = Iterator[tuple[str, np.ndarray]]  # Each has its draws (R, n).

_MOST_SPARSE_PANELS = 4  # In a plot.


def shares(fit: Fit) -> NamedPaths:
    """Each term's share of the signal. They add up to it."""
    return _from_most_draws(fit, lambda draws: _shares(draws, _components(draws)))


def plotted_shares(fit: Fit) -> NamedPaths:
    """The shares of one series that have a panel in its plot."""
    return _shares(fit, _plotted_components(fit))


def drifting_coefficients(fit: Fit) -> NamedPaths:
    """The covariates' coefficients that drift."""
    return _from_most_draws(fit, _drifting_coefficients)


def _from_most_draws(fit: Fit, paths_of: Callable[[Fit], NamedPaths]) -> NamedPaths:
    """A piece's paths. It has few values of what many series share, so all draws serve there."""
    all_shared = fit.with_all_shared_draws()
    if all_shared is None:
        yield from paths_of(fit)
        return
    for (name, of_piece), (_, of_all) in zip(paths_of(fit), paths_of(all_shared), strict=True):
        # Among the shared draws, a series' own term is zero, or NaN where its column is missing.
        is_shared = np.nan_to_num(of_all).any()
        yield name, of_all if is_shared else of_piece


def _drifting_coefficients(fit: Fit) -> NamedPaths:
    design = fit.design
    among_drifting = np.cumsum(design.drifts) - 1
    for of_class in fit.by_class():
        for term, place in design.reader.places():
            if not (term.drifts and term.is_covariate):
                continue
            for i, name in enumerate(term.names, place.start):
                path = fit.drifting[..., among_drifting[of_class.first + i]]
                yield name + of_class.suffix, path * (design.scale / design.scales[i])


def _components(fit: Fit) -> dict[str, list[int]]:
    """The positions of each component's coefficients within a class. The level is first."""
    components: dict[str, list[int]] = {}
    for term, place in fit.design.reader.places(level_first=True):
        for i, name in enumerate(term.shares, place.start):
            components.setdefault(name, []).append(i)
    return components


def _plotted_components(fit: Fit) -> dict[str, list[int]]:
    """As `_components`, for a plot. Fixed covariates share a panel, but for a few sparse ones."""
    coefficients = [
        (i, name, term.is_covariate)
        for term, place in fit.design.reader.places(level_first=True)
        if term.has_panel
        for i, name in enumerate(term.shares, place.start)
    ]
    likely = _likely_sparse_coefficients(fit)
    alone = {name for i, name, _ in coefficients if i in likely}
    together = {name for _, name, is_covariate in coefficients if is_covariate} - alone
    title = f"{len(together)} other covariates" if alone else f"{len(together)} covariates"

    components: dict[str, list[int]] = {}
    for i, name, _ in coefficients:
        is_joined = name in together and len(together) > 1
        components.setdefault(title if is_joined else name, []).append(i)
    return components


def _likely_sparse_coefficients(fit: Fit) -> list[int]:
    """The positions of the few that are most likely kept, if that is more likely than not."""
    size = len(fit.design.a0)
    is_kept = (fit.last_states() != 0).reshape(-1, size)
    chance = np.where(fit.design.selected[:size], is_kept.mean(0), 0)
    most_likely = np.argsort(-chance, stable=True)[:_MOST_SPARSE_PANELS]
    return [i for i in most_likely if chance[i] > 0.5]


def _shares(fit: Fit, components: dict[str, list[int]]) -> NamedPaths:
    """The shares of these components in each class's signal, and last any offset."""
    design = fit.design
    reader = design.reader
    # A fixed column gives its centring back to the level. One that drifts must keep it.
    X = reader.loadings(fit.rows) - design.centres * design.drifts[: len(design.a0)]
    X = np.tile(X * design.scale / design.scales, len(design.classes))
    levels = [term.shares[0] for term in reader.terms if term.sets_level]
    for of_class in fit.by_class():
        for name, positions in components.items():
            which = np.isin(np.arange(X.shape[1]) - of_class.first, positions)
            origin = of_class.origin[:, None] if name in levels else 0.0
            yield name + of_class.suffix, fit.weighted_sum(X, which) + origin
    if any(term.adds_offset for term in reader.terms):
        yield "offset", np.broadcast_to(fit.rows.offset, fit.drifting.shape[:2])
