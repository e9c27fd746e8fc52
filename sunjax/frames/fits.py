"""Joint draws for a design and its rows, and what they say in the user's units."""

import dataclasses
import functools
import sys
from typing import Any, NamedTuple

import jax
import numpy as np

import sunjax
from sunjax.frames.design import Design, cutpoint_names
from sunjax.frames.rows import FrameRows
from sunjax.inputs.warning import warn
from sunjax.runtime.padding import extend, rounded_up
from sunjax.runtime.results import JointDraws


class Options(NamedTuple):
    """The user's choices for a fit, which a backtest repeats."""

    priors: Any
    num_samples: int
    seed: int
    progress: bool | None

    def key(self, use: int) -> Any:
        """An independent key for each use."""
        return jax.random.fold_in(jax.random.key(self.seed), use)


def lengthened(rows: FrameRows) -> FrameRows:
    """The rows at a length that frames of similar size share, and with it their programs."""
    longer = rows.take(np.minimum(np.arange(rounded_up(rows.size)), rows.size - 1))
    return longer._replace(y=extend(rows.y, longer.size, np.nan))


class Paths(NamedTuple):
    """Draws (R, h) over future rows."""

    y: np.ndarray
    mean: np.ndarray  # Of y given the path. With many classes, their probabilities (R, h, K).


@dataclasses.dataclass(frozen=True)
class Fit:
    """The draws are in the model's units, and on the host."""

    design: Design
    rows: FrameRows
    options: Options
    draws: JointDraws

    @classmethod
    def of(cls, design: Design, rows: FrameRows, options: Options) -> "Fit":
        """Run `sample_joint`."""
        longer, progress = lengthened(rows), options.progress
        if progress is None:
            progress = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
        build = functools.partial(design.build, longer, None)
        arguments = options.key(0), build, design.start, design.y(longer), options.num_samples
        draws = jax.device_get(
            sunjax.sample_joint(*arguments, log_prior=design.log_prior, progress=progress)
        )
        return cls(design, rows, options, draws._replace(samples=draws.samples[:, : rows.size]))

    def _states(self) -> dict[str, np.ndarray]:
        """Each class's states (R, n, p), by the suffix that names it."""
        each = np.split(np.asarray(self.draws.samples), len(self.design.classes), -1)
        suffixes = ["" if x is None else f"[{x}]" for x in self.design.classes]
        return dict(zip(suffixes, each, strict=True))

    def _origin(self, states: np.ndarray) -> np.ndarray:
        """What the intercept (R,) gains as y and the fixed columns lose their centring."""
        design = self.design
        moves = np.where(
            [x.drifts for x in design.reader.columns], 0, design.centres / design.scales
        )
        return design.centre - design.scale * states[:, -1, : len(moves)] @ moves

    def scalars(self) -> dict[str, tuple[np.ndarray, str]]:
        """The draws (R,) and the prior of each fixed coefficient and each parameter."""
        design, response, found = self.design, self.design.reader.response, {}
        for suffix, states in self._states().items():
            for i, column in enumerate(design.reader.columns):
                if column.name in design.labels:
                    value = states[:, -1, i].astype(float) * design.scale / design.scales[i]
                    value += self._origin(states) * (column.kind == "intercept")
                    found[column.name + suffix] = value, design.labels[column.name]
        for x, (name, own) in zip(self.draws.params.T, design.parameters.items(), strict=False):
            found[name] = own.unit * own.value(x.astype(float), np), own.prior
        if response.kind == "ordinal":  # The cutpoints take the place of an intercept.
            first, *names = cutpoint_names(response.classes or [])
            gaps, position = [found.pop(x) for x in names], np.zeros(len(self.draws.params))
            if "Intercept" in found:
                intercept, label = found.pop("Intercept")
                found[first] = (position := -intercept), f"minus the Intercept, {label}"
            for name, (gap, label) in zip(names, gaps, strict=True):
                found[name] = (position := position + gap), f"the one before + {label}"
        return found

    def coefficients(self) -> dict[str, np.ndarray]:
        """The paths (R, n) of those that drift."""
        return {
            column.name + suffix: states[..., i] * (self.design.scale / self.design.scales[i])
            for suffix, states in self._states().items()
            for i, column in enumerate(self.design.reader.columns)
            if column.drifts and column.kind in ("covariates", "lag")
        }

    def shares(self) -> dict[str, np.ndarray]:
        """Each term's share (R, n) of the signal. That of drift(x) is measured from x's mean."""
        design, terms = self.design, self.design.reader.terms
        found: dict[str, np.ndarray] = {}
        columns = design.reader.columns
        X = (self.rows.X - np.where([x.drifts for x in columns], design.centres, 0)) / design.scales
        for suffix, states in self._states().items():
            own: dict[str, Any] = {}
            if terms.of_kind("trend"):
                own["trend()"] = design.scale * states[..., len(columns)].astype(float)
            for i, column in enumerate(columns):
                own[column.term] = own.get(column.term, 0) + states[..., i] * (
                    design.scale * X[:, i]
                )
            if terms.has_intercept:
                own[next(iter(own))] += self._origin(states)[:, None]
            if terms.of_kind("ar1"):
                own["ar1()"] = design.scale * states[..., -1].astype(float)
            found |= {name + suffix: x for name, x in own.items()}
        if terms.of_kind("offset"):
            found["offset"] = np.broadcast_to(self.rows.offset, self.draws.samples.shape[:2])
        return found

    def probability_bands(self, level: float) -> Any:
        """`probability_bands` of the one series."""
        longer = lengthened(self.rows)
        at = np.minimum(np.arange(longer.size), self.rows.size - 1)
        build = functools.partial(self.design.build, longer, None)
        draws = self.draws._replace(samples=self.draws.samples[:, at])
        bands = jax.device_get(sunjax.probability_bands(build, draws, level=level))
        is_choice = self.design.reader.response.kind == "categorical"
        return jax.tree.map(
            lambda x: (x if is_choice else x[:, 0])[: self.rows.size].astype(float), bands
        )

    def paths(self, future: FrameRows) -> Paths:
        """Forecasts from the last observed row, with the parameters' uncertainty."""
        design, rows, lags = self.design, self.rows, self.design.lags()
        last = int(np.flatnonzero(~np.isnan(rows.y))[-1])
        if future.steps[0] < rows.steps[last]:
            raise ValueError(
                f"A forecast must come after the data, which ends at {rows.times[last]}, but "
                f"begins at {future.times[0]}."
            )
        feedback: Any = {}
        if lags:
            at = np.r_[rows.steps[: last + 1], future.steps][
                max(last + 1 - max(lags.values()), 0) :
            ]
            if design.reader.is_regular and (np.diff(at) != 1).any():
                raise ValueError("With lag(), a forecast must follow the last values step by step.")
            feedback = {
                "lagged": lags,
                "history": (rows.y[: last + 1] - design.centre) / design.scale,
            }
        build = functools.partial(design.build, lengthened(future), rows.steps[last])
        start = self.draws._replace(samples=self.draws.samples[:, last, None])
        ahead: Any = jax.device_get(sunjax.forecast(self.options.key(1), build, start, **feedback))
        y, prob, signal = (
            x[:, : future.size].astype(float) for x in (ahead.y, ahead.prob, ahead.signal)
        )
        if lags and "exposure" in future.values and not y.max() < 1e4 * (np.nanmax(rows.y) + 1):
            warn(
                "Some paths explode, because lag() feeds a count into the log of the next mean. So "
                "the forecast's mean cannot be trusted. Use ar1() for the memory of counts."
            )
        return in_users_units(design, y, prob, signal, future.values.get("trials", 1))


def in_users_units(design: Design, y: Any, prob: Any, signal: Any, trials: Any) -> Paths:
    """From the arrays (R, h, m, …) of a forecast."""
    kind = design.reader.response.kind
    if kind == "categorical":
        return Paths(y, prob)
    mean = {"continuous": signal, "censored": y}.get(kind, prob)[:, :, 0] * trials
    return Paths(*(design.centre + design.scale * x for x in (y[:, :, 0], mean)))
