"""The model behind a formula: its scales, its priors and its `build`.

The model sees covariates, and a measured y, centred and scaled. Its coefficients are those of the
terms in turn. For a categorical y each class but the first has such a set.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from sunjax.frames import priors
from sunjax.frames.coefficients import Coefficients, transition
from sunjax.frames.priors import Parameter, normal, read_prior, unknown_sd
from sunjax.frames.reading.groupings import with_groups
from sunjax.frames.reading.left_side import Transform, transform_of
from sunjax.frames.reading.rows import FrameRows, Reader, counts_of
from sunjax.frames.responses.base import emission_model
from sunjax.frames.terms.base import Scales, Term
from sunjax.inputs import checks
from sunjax.inputs.calendar import gaps_between
from sunjax.models.model import DynamicProbit
from sunjax.models.notes import with_notes

_WIDE, _WIDE_IF_MEASURED = 5.0, 10.0  # The sd of a coefficient, for one sd of its covariate.
_ROUNDING = 1e-9  # A standardised column that varies by less is constant.
_COLLINEAR = 1e-6  # The squared length under which a sum of columns of length 1 counts as zero.


@dataclasses.dataclass(frozen=True)
class Design:
    """Everything but the rows. The arrays have an entry for each coefficient of one class."""

    reader: Reader
    centre: float  # Of a measured y, and otherwise 0.
    scale: float  # Of a measured y, and otherwise 1.
    centres: np.ndarray  # Of the loadings.
    scales: np.ndarray
    a0: np.ndarray  # The mean and sd of the first values.
    sd0: np.ndarray
    parameters: dict[str, Parameter]
    labels: dict[str, str]  # The prior of each fixed coefficient, in words.
    own_parameters: tuple[str, ...] = ()  # Those that the filter of each series needs.

    @property
    def classes(self) -> list[Any]:
        """Those that have a set of coefficients. It is [None] unless y is categorical."""
        response = self.reader.response
        return response.classes[1:] if response.is_choice else [None]  # type: ignore[index]

    @property
    def terms(self) -> list[Term]:
        """The terms of all classes."""
        return self.reader.terms * len(self.classes)

    @property
    def drifts(self) -> np.ndarray:
        """For each coefficient of all classes, whether it does."""
        return np.array([term.drifts for term in self.terms for _ in term.names], bool)

    @property
    def own(self) -> np.ndarray:
        """For each coefficient of all classes, whether each series has its own."""
        return np.array([term.is_own for term in self.terms for _ in term.names], bool)

    @property
    def selected(self) -> np.ndarray:
        """For each coefficient of all classes, whether it may be exactly zero."""
        return np.array([term.is_selected for term in self.terms for _ in term.names], bool)

    @functools.cached_property
    def sampled(self) -> list[Parameter]:
        """The parameters. A model without any gets one that it ignores."""
        return list(self.parameters.values()) or [Parameter.of(unknown_sd("", 1))]

    @functools.cached_property
    def starts(self) -> np.ndarray:
        """Their medians under the prior, as `build` takes them."""
        return np.array([x.start for x in self.sampled])

    @property
    def log_prior(self) -> Callable[[Any], Any]:
        """Of the parameters as `build` takes them."""
        return functools.partial(priors.log_prior, np.stack([x.table for x in self.sampled]))

    def tables(self, names: Sequence[str]) -> np.ndarray:
        """Of these parameters' priors, as `look_up` takes them."""
        shape = len(names), len(self.sampled[0].table)
        return np.reshape([self.parameters[name].table for name in names], shape)

    def params(self, x: Any, names: Any = None) -> dict[str, Any]:
        """All parameters or these by name in the model's units, from their coordinates x (…, k)."""
        each = enumerate(self.parameters if names is None else names)
        return {name: self.parameters[name].value(x[..., i]) for i, name in each}

    def standardised(self, y: np.ndarray) -> np.ndarray:
        """Values of y in the model's units. Only a measured y changes."""
        return (y - self.centre) / self.scale

    def y(self, rows: FrameRows) -> np.ndarray:
        """As the model takes it."""
        return np.where(rows.usable, (rows.y - self.centre) / self.scale, np.nan)

    def values(self, rows: FrameRows) -> dict[str, np.ndarray]:
        """The outcome's arguments as the model takes them."""
        return {name: (x - self.centre) / self.scale for name, x in rows.values.items()}

    def offset(self, rows: FrameRows) -> np.ndarray:
        """The known part (n,) of the signal, in the model's units."""
        return rows.offset / self.scale

    def has_density(self, rows: FrameRows) -> np.ndarray:
        """Where the response has a density, and not a probability."""
        lower = rows.values.get("lower", -np.inf)
        upper = rows.values.get("upper", np.inf)
        return (lower < rows.y) & (rows.y < upper) & self.reader.response.is_continuous

    def at_floor(self, rows: FrameRows, units: Transform) -> np.ndarray:
        """Where y in these units stands for every response up to its own, as 0 does for a root."""
        return self.has_density(rows) & (rows.y <= units.floor)

    def log_scale(self, rows: FrameRows, units: Transform | None = None) -> np.ndarray:
        """What each row's log probability in the model's units exceeds that in the user's by."""
        units = units or self.units(original=False)
        change = np.log(self.scale) + units.log_slope(rows.y)
        return np.where(self.has_density(rows) & ~self.at_floor(rows, units), change, 0)

    def units(self, original: bool) -> Transform:
        """The way from the response to its `original` column, or else to itself."""
        return transform_of(self.reader.formula, self.reader.response.name, original)

    def X(self, rows: FrameRows) -> np.ndarray:
        """The loadings of one class as the model takes them."""
        return (self.reader.loadings(rows) - self.centres) / self.scales

    def F(self, rows: FrameRows) -> np.ndarray:
        """The loadings (n, m, p) of all classes. The first class of a choice has none."""
        count, X = len(self.classes), self.X(rows)
        own = np.eye(count + (self.classes != [None]), dtype=bool)[:, -count:, None]
        return np.where(own, X[:, None, None], 0).reshape(rows.size, len(own), -1)

    def lags(self) -> dict[int, int]:
        """For each coefficient of an earlier y, its lag."""
        return {own.start: term.feedback for term, own in self.reader.places() if term.feedback}

    @functools.cached_property
    def shared_coefficients(self) -> Coefficients:
        """The coefficients that all series share. With one series, those are all."""
        return self._coefficients(is_own=False)

    @functools.cached_property
    def own_coefficients(self) -> Coefficients:
        """The coefficients of which each series has a copy."""
        return self._coefficients(is_own=True)

    def _coefficients(self, is_own: bool) -> Coefficients:
        is_wanted = self.own == is_own
        return Coefficients(
            terms=[term for term in self.terms if term.is_own == is_own],
            a0=np.tile(self.a0, len(self.classes))[is_wanted],
            sd0=np.tile(self.sd0, len(self.classes))[is_wanted],
        )

    def widened(self, rows: FrameRows, frame: Any) -> tuple["Design", FrameRows, np.ndarray]:
        """The design and the rows with the frame's new groups, and which coefficients are old."""
        reader = dataclasses.replace(self.reader, terms=with_groups(self.reader.terms, frame))
        like, old = [], []
        for term, (_, own) in zip(reader.terms, self.reader.places(), strict=True):
            like += list(np.resize(np.r_[own], len(term.names)))
            old += list(np.arange(len(term.names)) < own.stop - own.start)
        arrays = {x: getattr(self, x)[like] for x in ("centres", "scales", "a0", "sd0")}
        columns = slice(rows.X.shape[1] + old.count(False))
        rows = rows._replace(X=np.where(old[columns], rows.X[:, like[columns]], 0))
        return (
            dataclasses.replace(self, reader=reader, **arrays),
            rows,
            np.tile(old, len(self.classes)),
        )

    def build(self, rows: FrameRows, since: float | None, x: Any) -> DynamicProbit:
        """The model over these rows, which begin after step `since`, for the parameters x."""
        params, response = self.params(checks.as_exact("x", x)[None]), self.reader.response
        gaps: Any = gaps_between(rows.steps, since, "day")
        G, W = jax.tree.map(
            lambda x: x[..., 0], transition(self.terms, params, gaps.elapsed[:, None])
        )
        G = jax.tree.map(lambda x: x[0], G) if G.shape[0] < rows.size else G
        a0, root = self.shared_coefficients.first_law(params)
        with jax.default_matmul_precision("highest"):
            P0 = root[..., 0] @ root[..., 0].T
        F = self.F(rows)
        names = [name for term in self.reader.terms for name in term.names]
        if response.is_choice:
            names = [f"{name} [{i}]" for i in range(len(self.classes)) for name in names]
        fields = jax.tree.map(lambda x: x[0], response.fields(params))
        seen = emission_model(response.emitter, F.shape[1], fields, self.values(rows))
        has_offset = any(term.adds_offset for term in self.terms)
        model = DynamicProbit(
            F if rows.X.size or response.is_choice else F[0],
            *(G, W, seen.V, a0, P0),
            state_names=names,
            offset=rows.offset[:, None] / self.scale if has_offset else None,
            outcome=seen.outcome,
        )
        return with_notes(model, gaps=gaps.elapsed, start_is_known=gaps.start_is_known)


def _scales(reader: Reader, rows: FrameRows, centred: bool) -> Scales:
    response, centre, scale, wide = reader.response, 0.0, 1.0, _WIDE
    middle, spread, unit = response.location(rows.y, rows.values, rows.offset)
    wide *= unit
    if response.is_measured:
        centre, scale = (middle, spread) if centred else (0.0, float(np.hypot(middle, spread)))
        middle, spread, wide = 0.0, 1.0, _WIDE_IF_MEASURED
    whole = bool((reader.clock.steps(reader.clock.times) % 1 == 0).all())
    span = float(rows.steps[-1] - rows.steps[0]) + 1
    drifts = centred and any(x.sets_level and x.drifts for x in reader.terms)
    return Scales(centre, scale, centred, drifts, middle, spread, wide, span, whole)


def _is_constant(X: np.ndarray, has_level: bool) -> np.ndarray:
    """Which standardised columns say nothing: zeros, and beside a level any constant."""
    return (np.ptp(X, axis=0) < _ROUNDING) & (has_level | ~X.any(0))


def make_design(reader: Reader, rows: FrameRows, given: Mapping[str, Any] | None) -> Design:
    """Scales and priors from the usable rows alone."""
    rows = rows.take(rows.usable)
    chosen = {name: read_prior(name, x) for name, x in (given or {}).items()}
    terms = [term.with_priors(chosen) for term in reader.terms]
    reader = dataclasses.replace(reader, terms=terms)
    if reader.response.is_choice and any(x.adds_offset for x in terms):
        raise ValueError("a categorical outcome takes no offset")
    # Centring needs a term to take up the change, whose own prior must not be in the way.
    data = _scales(reader, rows, any(x.sets_level and x.name not in chosen for x in terms))
    X, labels, unknowns, owned = reader.loadings(rows), {}, [], []
    has_level = any(x.sets_level for x in terms)
    centres, scales, sizes, a0, sd0 = np.zeros((5, X.shape[1]))
    for term, own in reader.places(level_first=True):
        centres[own], scales[own], sizes[own] = term.standardised(X[:, own], data)
        a0[own], sd0[own] = term.first_law(sizes[own], data)
        if term.is_selected:
            # Such a column has no spread to scale its slab by, and no row can reject that slab. So
            # its later values would reach a forecast with a weight that only their unit decides.
            standardised = (X[:, own] - centres[own]) / scales[own]
            takes_up_level = has_level and not term.grouping
            sd0[own] = np.where(_is_constant(standardised, takes_up_level), 0, sd0[own])
        moved = sizes[own]
        if term.drifts and term.is_covariate and data.centred and not data.level_drifts:
            # The intercept, which is first, makes up for the first value times the column's mean.
            means = (X[:, own].mean(0) - centres[own]) / scales[own]
            sd0[0], moved = np.linalg.norm([sd0[0], *means * sd0[own]]), np.hypot(moved, means)
        unknowns += (found := term.parameters(moved, data.scale / scales[own], data))
        owned += found * term.is_own

    for term, own in reader.places():
        for i, name in enumerate(term.names if term.is_listed else (), own.start):
            shared = term.shared_prior(name)
            if shared:
                if name in chosen:
                    raise ValueError(f"{name!r} shares its prior, {shared}, and takes no other.")
                labels[name] = shared
                continue
            prior, unit = chosen.pop(name, None), data.scale / scales[i]
            if prior and prior.normal is None:
                raise ValueError(f"The prior of the coefficient {name!r} must be normal.")
            a0[i], sd0[i] = np.divide(prior.normal, unit) if prior else (a0[i], sd0[i])  # type: ignore[arg-type]
            labels[name] = normal(a0[i] * unit + data.centre * term.sets_level, sd0[i] * unit).label
            labels[name] += " at the mean covariates" * bool(term.sets_level and centres.any())
    parameters, outcomes = {}, reader.response.parameters(data.scale, data.spread)
    for x in unknowns + outcomes:
        if x.name not in parameters:
            parameters[x.name] = Parameter.of(x._replace(prior=chosen.pop(x.name, x.prior)))
    for name in chosen:
        raise ValueError(f"priors names {name!r}, but these take one: {[*labels, *parameters]}")
    # A series says most about its outcome, and least about the spread of its first values.
    names = tuple(dict.fromkeys(x.name for x in (outcomes + owned[::-1]) * bool(reader.series)))
    arrays = centres, scales, a0, sd0
    return Design(reader, data.centre, data.scale, *arrays, parameters, labels, names)


class _Signals(NamedTuple):
    """What some coefficients add to the signal."""

    names: list[str]
    values: np.ndarray  # (names, n) Each has the length 1.


class _Columns(NamedTuple):
    """The columns of some rows, by what those rows can say of their coefficients."""

    constant: list[str]
    wide: _Signals  # Only a wide prior holds these back.
    sparse: _Signals


def _signals(named: list[tuple[str, np.ndarray]], n: int) -> _Signals:
    values = [x / max(np.linalg.norm(x), 1e-300) for _, x in named]
    return _Signals([name for name, _ in named], np.reshape(values, (len(named), n)))


def _columns(design: Design, X: np.ndarray, steps: np.ndarray) -> _Columns:
    """For the loadings X at these steps. A column with an unknown value is passed over."""
    has_level = any(x.sets_level for x in design.terms)
    constant: list[str] = []
    wide: list[tuple[str, np.ndarray]] = []
    sparse: list[tuple[str, np.ndarray]] = []
    for term, own in design.reader.places():
        if term.is_selected and not term.grouping:
            signals, names, varying = X[:, own], term.names, sparse
        else:
            signals, names = term.directions(X[:, own], steps)
            varying = wide
        for x, name in zip(signals.T, names, strict=True):
            if (term.is_covariate or term.grouping) and _is_constant(x, has_level):
                constant.append(name)
            elif np.isfinite(x).all():
                varying.append((name, x))
    return _Columns(constant, _signals(wide, len(X)), _signals(sparse, len(X)))


def _collinear(columns: _Columns) -> list[str]:
    """The names of the columns that others give exactly."""
    names = columns.wide.names + columns.sparse.names
    X = np.concatenate([columns.wide.values, columns.sparse.values])
    gram = X @ X.T
    has_twin = (abs(gram) > 1 - _COLLINEAR).sum(1) > 1
    # Nearly as many columns as rows are collinear by chance. sparse() is meant for that, so its
    # columns are then compared only in pairs.
    count = len(X) if 2 * len(X) <= X.shape[1] else len(columns.wide.names)
    values, vectors = np.linalg.eigh(gram[:count, :count])
    is_in_sum = np.zeros(len(X), bool)
    is_in_sum[:count] = (vectors[:, values < _COLLINEAR] ** 2).sum(1) > 1e-3
    return list(dict.fromkeys(names[i] for i in np.flatnonzero(has_twin | is_in_sum)))


def _left_out(design: Design) -> list[str]:
    """The sparse covariates whose prior holds them at zero."""
    return [
        name
        for term, own in design.reader.places()
        for name, sd in zip(term.names, design.sd0[own], strict=True)
        if term.is_selected and sd == 0
    ]


def doubts(design: Design, rows: FrameRows) -> list[str]:
    """In words, terms that may mislead, or that the data cannot tell apart.

    An exact fit is refused.
    """
    found = design.reader.clock.doubts(counts_of(design.terms))
    if 2 * rows.usable.sum() < (observed := (~np.isnan(rows.y)).sum()):
        found.append(
            f"Only {rows.usable.sum():,} of {observed:,} values have the earlier ones that their "
            f"lags need, in steps of {design.reader.clock}. The others are left out."
        )
    rows = rows.take(rows.usable)
    columns = _columns(design, design.X(rows), rows.steps)
    left_out = _left_out(design)
    if left_out:
        found.append(
            f"sparse() leaves out {', '.join(left_out)}, which did not vary in the rows that the "
            "model was first fitted to. To learn a coefficient, call infer on rows where it varies."
        )
    found += [
        f"{name} is constant where y is observed, so only the prior speaks for its coefficient."
        for name in columns.constant
        if name not in left_out
    ]
    X = columns.wide.values
    if design.reader.response.is_measured and rows.size > len(X):
        y = design.y(rows) - rows.offset / design.scale
        if abs(y - np.linalg.lstsq(X.T, y)[0] @ X).max() < 1e-9:
            raise ValueError(
                f"The terms give {design.reader.response.name!r} exactly, which leaves no noise to "
                "learn. Leave out any covariate that is computed from it."
            )
    tied = ", ".join(_collinear(columns))
    if tied:
        found.append(f"These are collinear, so only the prior tells their effects apart: {tied}.")
    return found


def doubts_ahead(design: Design, rows: FrameRows, future: FrameRows) -> list[str]:
    """In words, the columns that were constant or collinear in the data, and cease to be."""

    def unlearnt(X: np.ndarray, steps: np.ndarray) -> list[str]:
        columns = _columns(design, X, steps)
        return columns.constant + _collinear(columns)

    rows = rows.take(rows.usable)
    X = design.X(rows)
    before = unlearnt(X, rows.steps)
    if not before:
        return []
    after = unlearnt(np.concatenate([X, design.X(future)]), np.r_[rows.steps, future.steps])
    changed = [name for name in before if name not in after]
    if not changed:
        return []
    return [
        f"The data cannot tell the effect of {', '.join(changed)}: constant or collinear there, "
        "but not in the forecast's rows. Only the prior speaks for that part of the forecast. "
        "Leave it out of the formula, or fit rows where it varies by itself."
    ]
