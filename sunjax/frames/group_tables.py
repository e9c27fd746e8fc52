"""Each group's coefficients and parameters."""

from typing import Any

import numpy as np

from sunjax.frames.fits import Fit
from sunjax.frames.series.draws import SeriesFit
from sunjax.frames.summaries import summarise
from sunjax.inputs.extras import pd


def group_table(fit: Fit, name: str, level: float) -> Any:
    """`Analysis.groups`."""
    design, reader = fit.design, fit.design.reader
    if name not in reader.groupings:
        raise ValueError(f"The formula has no bar with {name!r}. It has {[*reader.groupings]}.")
    labels, places = reader.groupings[name].labels, {}
    for i, kind in enumerate(design.classes):
        for term, own in reader.places():
            if getattr(term.grouping, "name", None) == name and term.inner.is_listed:  # type: ignore[attr-defined]
                each = np.r_[own].reshape(-1, len(names := term.inner.names)) + i * len(design.a0)  # type: ignore[attr-defined]
                places |= {
                    x + f"[{kind}]" * (kind is not None): at
                    for x, at in zip(names, each.T, strict=True)
                }
    units = np.tile(design.scale / design.scales, len(design.classes))

    def table(draws: dict[str, np.ndarray], which: Any) -> Any:
        each = ((name, summarise(x, level)) for name, x in draws.items())
        return pd.DataFrame({(name, key): x for name, own in each for key, x in own.items()}, which)

    if not (isinstance(fit, SeriesFit) and reader.series.name == name):
        last = fit.states([-1])[:, 0] * units
        return table({x: last[:, at] for x, at in places.items()}, labels)
    parts = []
    for _, piece in fit.pieces() if places else ():
        series, first = np.unique(piece.rows.series, return_index=True)
        states = piece.states(first) * units
        parts.append(table({x: states[..., at[0]] for x, at in places.items()}, series))
    params = design.params(fit.own_params, design.own_parameters) if reader.has_series else {}
    rows = {name: (x * design.parameters[name].unit, "") for name, x in params.items()}
    for term in (x for x in reader.terms if x.is_own and params):
        rows |= term.reported(rows, np.zeros((1, len(term.names))))
    own = table({name: x for name, (x, _) in rows.items()}, range(len(labels)))
    both = [pd.concat(parts).reindex(own.index)] if parts else []
    return pd.concat(both + [own] * bool(rows), axis=1).set_axis(labels)
