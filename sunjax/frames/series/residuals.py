"""One-step residuals of many series, given the posterior means of what they share."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sunjax.analysis.residuals import residuals
from sunjax.filters.ekf import EKF
from sunjax.frames.responses.base import Emitter, emission_model
from sunjax.frames.series.batches import Layout
from sunjax.frames.series.draws import SeriesFit
from sunjax.kalman.state_space import widened
from sunjax.models.model import DynamicProbit
from sunjax.numerics import banded
from sunjax.numerics.linalg import gram
from sunjax.runtime.compiling import compiled, repeated


def series_residuals(fit: SeriesFit, key: Any) -> tuple[np.ndarray, np.ndarray, bool]:
    """Each row's log probability and residual, and whether every filter can be trusted."""
    design, rows, layout = fit.design, fit.rows, Layout(fit.design, fit.rows)
    steps = np.searchsorted(fit.steps, rows.steps).clip(max=len(fit.steps) - 1)
    drifts, states = design.drifts[~design.own], fit.draws.samples.mean(0)[steps]
    F = layout.shared_loadings * ~np.isin(rows.series, fit.flat)[:, None, None]
    shift = F[..., ~drifts] @ fit.fixed.mean(0)[~design.own[~design.drifts]]
    shift += (F[..., drifts] @ states[:, ~design.own[design.drifts], None])[..., 0]
    found, series, ok = np.zeros((2, rows.size)), np.unique(rows.series), True
    for i, batch in enumerate(layout.batches(series, design.own.sum() ** 2, layout.count)):
        x = np.median(fit.parameters_of(batch.series[:, None], np.arange(len(fit.own_params))), 1)
        data, params = layout.laid_out(batch), design.params(x, design.own_parameters)
        moves, root = layout.model.transition(data, x.T), layout.model.first_root(x.T)
        arrays = (
            data.values,
            data.F,
            data.offset + batch.laid_out(shift),
            *moves,
            root,
            data.y[:, 0],
        )
        fields, emitter = design.reader.response.fields(params), design.reader.response.emitter
        *both, fine = jax.device_get(
            _residuals(emitter, jax.random.fold_in(key, i), fields, arrays)
        )
        for whole, own in zip(found, both, strict=True):
            batch.store(whole, own.T)
        ok &= bool(fine[: len(batch.wanted)].all())
    return *found, ok  # type: ignore[return-value]


@compiled("emitter", size=repeated)
def _residuals(emitter: Emitter, key: Any, fields: Any, arrays: tuple) -> Any:
    def one(key: Any, fields: Any, arrays: tuple) -> Any:
        values, F, offset, G, W, root, y = arrays
        seen = emission_model(emitter, F.shape[1], fields, values)
        is_fixed = np.arange(len(root)) >= G.shape[-1]
        G, W = (
            jnp.broadcast_to(widened(banded.dense(x), len(root)), (len(y), *root.shape))
            for x in (G, W)
        )
        matrices = F, G + np.diag(is_fixed), W, seen.V, 0 * root[0], gram(root)
        model = DynamicProbit(*matrices, offset=offset, outcome=seen.outcome)
        return residuals(key, model, y, EKF())

    width = arrays[-1].shape[-1]
    arrays = jax.tree.map(lambda x: jnp.broadcast_to(x, (*x.shape[:-1], width)), arrays)
    return jax.vmap(one, (0, 0, -1))(jax.random.split(key, width), fields, arrays)
