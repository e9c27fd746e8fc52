"""Joint draws for a design and its rows, and what they say in the user's units."""

import contextlib
import dataclasses
import functools
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from sunjax.frames.design import Design
from sunjax.frames.responses import cutpoint_names
from sunjax.frames.rows import FrameRows
from sunjax.frames.systems import coordinates, target_of
from sunjax.inputs import checks
from sunjax.inputs.warning import warn
from sunjax.learning.sampler import USABLE, sample
from sunjax.learning.selection import select
from sunjax.runtime.devices import device_of
from sunjax.runtime.failures import Cause
from sunjax.runtime.results import Estimate, JointDraws
from sunjax.runtime.waiting import one_call
from sunjax.smoothing.rejection_control import FEWEST, Limits, check_limits

AIM = 0.01  # The distance that a report aims for by default.
_DISAGREE = (
    "The chains that choose among the sparse covariates disagree. Leave out those that nearly "
    "repeat others, or name the ones that surely matter outside sparse()."
)


class Options(NamedTuple):
    """The user's choices for a fit, which a backtest repeats."""

    priors: Any
    num_samples: int
    seed: int
    progress: bool | None
    tolerance: float | None = None  # With None, the wait is bounded.

    def random(self, use: int) -> np.random.Generator:
        """An independent generator for each use."""
        return np.random.default_rng([int(self.seed) % 2**64, use])

    def key(self, use: int) -> Any:
        """The same for JAX."""
        return jax.random.fold_in(jax.random.key(self.seed), use)


@contextlib.contextmanager
def in_float64() -> Iterator[None]:
    """Whatever the user's setting. A TPU lacks float64, so its host computes."""
    on_tpu = device_of(None).platform == "tpu"
    with jax.enable_x64(True), jax.default_device("cpu" if on_tpu else jax.default_device.value):
        yield


@dataclasses.dataclass(frozen=True)
class Fit:
    """The draws are in the model's units, and on the host."""

    design: Design
    rows: FrameRows
    options: Options
    draws: JointDraws  # Its samples are those of the coefficients that drift.
    fixed: np.ndarray  # (R, k) The others.
    failure: str = ""  # Its cause and remedy.

    @classmethod
    @in_float64()
    @one_call(silent=True)
    @np.errstate(all="ignore")
    def of(cls, design: Design, rows: FrameRows, options: Options, earlier: Any = None) -> "Fit":
        """Run the joint sampler, from the parameters of any `earlier` draws."""
        progress, bounded, p = options.progress, options.tolerance is None, design.drifts.sum()
        if progress is None:
            progress = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
        count = checks.check_num_samples(options.num_samples, rows.size * max(int(p), 1))
        if design.selected.any():
            return cls._by_chains(design, rows, options, count, progress)
        limits = check_limits(AIM if bounded else options.tolerance, None, count)
        seed = options.random(0).integers(2**32, size=2, dtype=np.uint32)
        target = target_of(design, rows, earlier)
        draws, x, failures = sample(seed, target, count, limits, bounded, progress)
        causes = {cause for (cause, _), happened in failures.items() if happened}
        if bounded and draws.distance <= USABLE:
            causes -= {Cause.BUDGET, Cause.UNEVEN_WEIGHTS}
        ok: Any = np.bool_(not causes)
        draws = draws._replace(
            params=coordinates(design, draws.params)[0],
            samples=draws.samples[:, 0],
            log_evidence=draws.log_evidence._replace(ok=ok),
            ok=ok,
        )
        if failure := "" if ok else _why(causes, draws.distance, options.tolerance):
            warn(failure)
        return cls(design, rows, options, draws, x[:, 0, p:], failure)

    @classmethod
    def _by_chains(
        cls, design: Design, rows: FrameRows, options: Options, count: int, progress: bool
    ) -> "Fit":
        """They start from a rough posterior in which all the coefficients are small."""
        random, p, target = options.random(0), int(design.drifts.sum()), target_of(design, rows)
        own = design.selected[: len(design.a0)]
        small = dataclasses.replace(design, sd0=design.sd0 / np.where(own, own.sum() ** 0.5, 1))
        seed, rough = random.integers(2**32, size=2, dtype=np.uint32), Limits(0.5, FEWEST)
        start = sample(seed, target_of(small, rows), target.width, rough, False, False)[0].params
        columns = p + np.flatnonzero(design.selected[~design.drifts])
        found = select(random, target, columns, start, count, progress)
        ok: Any = np.bool_(found.agree and np.isfinite(found.x).all())
        unknown: Any = np.float64(np.nan)
        params = coordinates(design, found.params)[0]
        draws = JointDraws(
            params, found.states, Estimate(unknown, unknown, ok & False), unknown, unknown, ok
        )
        if failure := "" if ok else _DISAGREE:
            warn(failure)
        return cls(design, rows, options, draws, found.x[:, p:], failure)

    @functools.cached_property
    def plain_design(self) -> Design:
        """For `build`. A sparse coefficient has a normal prior of its posterior's size."""
        design = self.design
        if not design.selected.any():
            return design
        sizes = (self.states([-1])[:, 0] ** 2).reshape(-1, len(design.a0)).mean(0) ** 0.5
        return dataclasses.replace(
            design, sd0=np.where(design.selected[: len(sizes)], sizes, design.sd0)
        )

    def states(self, steps: Any = slice(None)) -> Any:
        """All coefficients (R, steps, p), as `Design.build` has them."""
        drifting, drifts = self.draws.samples[:, steps], self.design.drifts
        whole = np.empty((*drifting.shape[:2], len(drifts)), drifting.dtype)
        whole[..., drifts], whole[..., ~drifts] = drifting, self.fixed[:, None]
        return whole

    @functools.cached_property
    def whole_draws(self) -> JointDraws:
        """With a copy of each fixed coefficient at every step."""
        return self.draws._replace(samples=self.states())

    def times(self, F: np.ndarray, which: Any = True) -> np.ndarray:
        """Loadings (n, p) times the coefficients, or times those that `which` marks, as (R, n)."""
        drifts = self.design.drifts
        which = np.broadcast_to(which, drifts.shape)
        moving = self.draws.samples[..., which[drifts]]
        fixed = self.fixed[:, which[~drifts]].astype(float) @ F[:, which & ~drifts].T
        return fixed + np.einsum("rti,ti->rt", moving, F[:, which & drifts])

    def signal(self) -> np.ndarray:
        """(R, n, m), in the model's units."""
        each = np.stack([self.times(F) for F in self.design.F(self.rows).swapaxes(0, 1)], -1)
        return each + self.rows.offset[:, None] / self.design.scale

    def _by_class(self) -> Iterator[tuple[str, int, np.ndarray, np.ndarray]]:
        """The suffix of its names, its first position, its last values, and its origin (R,).

        The origin is what the level gains as y and the fixed columns lose their centring.
        """
        design, size = self.design, len(self.design.a0)
        moves = np.where(design.drifts[:size], 0, design.centres / design.scales)
        each = np.split(self.states([-1])[:, 0].astype(float), len(design.classes), 1)
        for i, (name, last) in enumerate(zip(design.classes, each, strict=True)):
            origin = design.centre - design.scale * last @ moves
            yield "" if name is None else f"[{name}]", i * size, last, origin

    def scalars(self) -> dict[str, tuple[np.ndarray, str]]:
        """The draws (R,) and the prior of each fixed coefficient and each parameter."""
        design, response, found = self.design, self.design.reader.response, {}
        for suffix, _, last, origin in self._by_class():
            for term, own in design.reader.places():
                for i, name in enumerate(term.names if term.is_listed else (), own.start):
                    value = last[:, i] * design.scale / design.scales[i] + origin * term.sets_level
                    found[name + suffix] = value, design.labels[name]
        for name, value in design.params(self.draws.params.astype(float)).items():
            found[name] = design.parameters[name].unit * value, design.parameters[name].prior
        plain = dict(found)
        for suffix, _, last, _ in self._by_class():
            for term, own in design.reader.places():
                rows = term.reported(plain, last[:, own] * design.scale / design.scales[own])
                found |= {name + suffix * (name not in plain): x for name, x in rows.items()}
        if response.kind == "ordinal":  # The cutpoints take the place of an intercept.
            first, *names = cutpoint_names(response.classes or [])
            gaps, position = [found.pop(x) for x in names], np.zeros(len(self.draws.params))
            if "Intercept" in found:
                intercept, label = found.pop("Intercept")
                found[first] = (position := -intercept), f"minus the Intercept, {label}"
            for name, (gap, label) in zip(names, gaps, strict=True):
                found[name] = (position := position + gap), f"the one before + {label}"
        return found

    def coefficients(self) -> Iterator[tuple[str, np.ndarray]]:
        """The paths (R, n) of the covariates' coefficients that drift."""
        design, position = self.design, np.cumsum(self.design.drifts) - 1
        for suffix, first, *_ in self._by_class():
            for term, own in design.reader.places():
                for i, name in enumerate(term.names * (term.drifts & term.is_covariate), own.start):
                    path = self.draws.samples[..., position[first + i]]
                    yield name + suffix, path * (design.scale / design.scales[i])

    def shares(self, plotted: bool = False) -> Iterator[tuple[str, np.ndarray]]:
        """Each term's share (R, n) of the signal. When `plotted`, the fixed covariates have one."""
        design, reader = self.design, self.design.reader
        X = reader.loadings(self.rows) - design.centres * design.drifts[: len(design.a0)]
        X = np.tile(X * design.scale / design.scales, len(design.classes))
        places = [x for x in reader.places(level_first=True) if x[0].has_panel or not plotted]
        # Of the sparse ones, the few that are likely kept have a panel each.
        kept = (self.states([-1])[:, 0] != 0).reshape(-1, len(design.a0)).mean(0)
        kept *= design.selected[: len(kept)]
        shown = [i for i in np.argsort(-kept, stable=True)[:4] if kept[i] > 0.5]
        each = [(i, x, term) for term, own in places for i, x in enumerate(term.shares, own.start)]
        alone = {x for i, x, _ in each if i in shown}
        fixed = {x for _, x, term in each if term.is_covariate} - alone if plotted else set()
        parts: dict[str, list[int]] = {}
        for i, name, _ in each:
            joined = f"{len(fixed)} {'other ' * bool(alone)}covariates"
            parts.setdefault(joined if name in fixed and len(fixed) > 1 else name, []).append(i)
        levels = [term.shares[0] for term in reader.terms if term.sets_level]
        for suffix, first, _, origin in self._by_class():
            for name, positions in parts.items():
                which = np.isin(np.arange(X.shape[1]) - first, positions)
                yield name + suffix, self.times(X, which) + origin[:, None] * (name in levels)
        if any(term.adds_offset for term in reader.terms):
            yield "offset", np.broadcast_to(self.rows.offset, self.draws.samples.shape[:2])


def _why(causes: set[Cause], distance: Any, tolerance: float | None) -> str:
    """A failure, with remedies that the caller of a formula has."""
    simpler = "drop a term that drifts, or give narrower priors"
    if causes - {Cause.BUDGET, Cause.UNEVEN_WEIGHTS}:
        return f"The likelihood overflows at likely values. Look for extreme rows, {simpler}."
    off = f"The draws' distance from the posterior is {distance:.2g}"
    if tolerance is None:
        return f"{off}. Pass tolerance=0.05 to compute for longer, {simpler}."
    if Cause.BUDGET not in causes:
        off += ", but a few weights are so large that it may be more"
    return f"{off}, and the budget for tolerance={tolerance:g} is spent. Raise that, {simpler}."
