"""How an `Analysis`, an `Impact`, `Ratings` and their parts are pickled, and old ones converted.

Each is a dictionary of its version, its kind and its fields, so a pickle names no private class. If
a kind's fields change, raise `VERSION` and convert the earlier ones in `restore`. Version 1 named
its classes as `sunjax._Name`, and `OLD_CLASSES` stands in for those.
"""

from __future__ import annotations

import copyreg
import dataclasses
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, NamedTuple, TypedDict

import numpy as np

from sunjax.frames import responses
from sunjax.frames.design import Design
from sunjax.frames.fits import Fit
from sunjax.frames.options import Options
from sunjax.frames.priors import Parameter
from sunjax.frames.reading.clock import Clock
from sunjax.frames.reading.coding import Coding, variables
from sunjax.frames.reading.groupings import Grouping
from sunjax.frames.reading.holiday_dates import Calendar, Holiday, KnownHolidays
from sunjax.frames.reading.rows import FrameRows, Reader
from sunjax.frames.responses.base import Label, Paths, Response
from sunjax.frames.results.impacts import Impact
from sunjax.frames.results.reports import Analysis
from sunjax.frames.series.draws import SeriesFit
from sunjax.frames.terms import CALLED, IMPLIED, HolidaysByLabel, Intercept, Lag, Term
from sunjax.inputs.calendar import Times
from sunjax.ratings.rating import Ratings
from sunjax.ratings.records import Record
from sunjax.ratings.timelines import Timelines
from sunjax.runtime.results import JointDraws

if TYPE_CHECKING:
    from sunjax.frames.reading.formulaic_types import ModelSpec

VERSION = 4

# The class of each kind. Pickles hold these names, so they stay even if a class is renamed.
_KINDS: dict[str, type] = {
    "Analysis": Analysis,
    "Calendar": Calendar,
    "Clock": Clock,
    "Coding": Coding,
    "Design": Design,
    "Fit": Fit,
    "FrameRows": FrameRows,
    "Grouping": Grouping,
    "Holiday": Holiday,
    "Impact": Impact,
    "KnownHolidays": KnownHolidays,
    "Options": Options,
    "Parameter": Parameter,
    "Paths": Paths,
    "Ratings": Ratings,
    "Reader": Reader,
    "Record": Record,
    "SeriesFit": SeriesFit,
    "Timelines": Timelines,
    "Times": Times,
    **CALLED,
    **IMPLIED,
    **responses.STORED,
}


class Stored(TypedDict):
    """What a pickle holds of one object. It is a plain dictionary."""

    version: int
    kind: str
    fields: dict[str, object]


def restore(stored: Stored) -> object:
    """An object from its dictionary."""
    if stored["version"] > VERSION:
        raise ValueError("This pickle is from a later version of sunjax. Upgrade to open it.")
    convert = _converter_for(stored)
    if convert is not None:
        return convert(**stored["fields"])
    kind = _KINDS[stored["kind"]]
    if issubclass(kind, tuple):
        return kind(**stored["fields"])
    # As pickle itself does, with no call of __init__. An absent field has its class's default.
    restored: object = object.__new__(kind)
    vars(restored).update(stored["fields"])
    return restored


def _store(item: object) -> tuple[Callable[[Stored], object], tuple[Stored]]:
    """What `copyreg` asks for: the function that makes this object again, and its argument."""
    if hasattr(item, "_asdict"):
        fields = item._asdict()
    elif dataclasses.is_dataclass(item):  # Without what it has cached.
        fields = {field.name: getattr(item, field.name) for field in dataclasses.fields(item)}
    else:
        fields = vars(item)
    kind = next(name for name, candidate in _KINDS.items() if candidate is type(item))
    return restore, (Stored(version=VERSION, kind=kind, fields=fields),)


# A pickle names the function as `sunjax._restore`, wherever this file may move.
restore.__module__ = "sunjax"
restore.__qualname__ = "_restore"
for _kind in _KINDS.values():
    copyreg.pickle(_kind, _store)


# Versions 2 and 3.


def _converter_for(stored: Stored) -> Callable[..., object] | None:
    """The function that takes these fields, if they are not those of today's class."""
    if stored["kind"] == "holidays" and stored["version"] == 2:
        return _holidays
    if stored["kind"] == "Response":
        return _response
    return None


def _response(
    name: str, kind: str, classes: list[Label] | None, arguments: dict[str, float | str]
) -> Response:
    """Up to version 3 one class served all outcomes, and a field told them apart."""
    return responses.OUTCOMES[kind](name, classes, arguments)


def _holidays(
    name: str,
    drifts: bool,
    country: str,
    subdiv: str | None,
    shifts: tuple[int, ...],
    known: tuple[str, ...],
) -> HolidaysByLabel:
    """Version 2 knew holidays by their labels alone, and did not learn their mean."""
    calendar = Calendar(country, subdiv)
    return HolidaysByLabel(name, drifts, calendar=calendar, shifts=shifts, labels=known)


# Version 1.


class _OldTerm(NamedTuple):
    """Version 1 told terms by a word, their `kind`."""

    name: str
    kind: str
    drifts: bool
    source: object  # A season's period, a lag's steps, or the formula of some covariates.
    harmonics: int | None


class _OldTerms(NamedTuple):
    """A whole formula of version 1."""

    response: object
    terms: list[_OldTerm]
    has_intercept: bool


def _term(old: _OldTerm, coding: Coding | None, waves: object) -> Term:
    """Today's term, with what the reader of version 1 had learnt for it and kept beside it."""
    kind = _KINDS[old.kind]
    if old.kind == "season":
        return kind(old.name, old.drifts, old.source, old.harmonics, waves)
    # The last True of these two says that their columns were always centred.
    if old.kind == "lag":
        assert isinstance(old.source, int)
        return Lag(f"drift({old.name})" if old.drifts else old.name, old.drifts, old.source, True)
    if coding is not None:
        return kind(old.name, old.drifts, old.source, coding, True)
    return kind(old.name, drifts=True)


def _reader(
    formula: str,
    time: str | None,
    terms: _OldTerms,
    response: Response,
    clock: Clock,
    codings: dict[int, Coding],
    waves: dict[int, object],
    columns: object,  # The terms know their columns today.
    is_regular: bool,
) -> Reader:
    """`codings` and `waves` are by the position of their term. The intercept was no term."""
    converted = [_term(old, codings.get(i), waves.get(i)) for i, old in enumerate(terms.terms)]
    if terms.has_intercept and not any(term.sets_level for term in converted):
        converted.append(Intercept("Intercept"))
    return Reader(
        formula=formula,
        time=time,
        terms=sorted(converted, key=lambda term: term.rank),
        response=response,
        clock=clock,
        past=None,
        counts_rows=not is_regular,
    )


def _coding(spec: ModelSpec, categories: dict[str, list[Hashable]]) -> Coding:
    """It did not keep the names of its variables."""
    return Coding(spec, categories, variables(spec.formula, ()))


def _record(
    names: dict[Hashable, int],
    first: np.ndarray,
    second: np.ndarray,
    times: Times,
    unit: str,
    X: np.ndarray,
    columns: list[Hashable] | None,
) -> Record:
    """Its two sides were arrays (games, players), padded with −1."""
    players = np.hstack([first, second])
    sizes = np.column_stack([(first >= 0).sum(1), (second >= 0).sum(1)])
    return Record(
        names=names,
        players=players[players >= 0],
        sizes=sizes,
        times=times,
        unit=unit,
        X=X,
        columns=columns,
    )


def _design(
    reader: Reader,
    centre: float,
    scale: float,
    centres: np.ndarray,
    scales: np.ndarray,
    a0: np.ndarray,
    sd0: np.ndarray,
    parameters: dict[str, Parameter],
    labels: dict[str, str],
) -> Design:
    """Its arrays left out the last states, which needed none."""
    size = sum(len(term.names) for term in reader.terms)

    def filled(array: np.ndarray, value: float) -> np.ndarray:
        return np.append(array, np.full(size - len(array), value))

    return Design(
        reader=reader,
        centre=centre,
        scale=scale,
        centres=filled(centres, 0.0),
        scales=filled(scales, 1.0),
        a0=filled(a0, 0.0),
        sd0=filled(sd0, 1.0),
        parameters=parameters,
        labels=labels,
    )


def _fit(design: Design, rows: FrameRows, options: Options, draws: JointDraws) -> Fit:
    """Its draws held every fixed coefficient at every step."""
    fixed = np.asarray(draws.samples)[:, -1, ~design.drifts]
    drifting = draws._replace(samples=draws.samples[..., design.drifts])
    return Fit(design=design, rows=rows, options=options, draws=drifting, fixed=fixed)


def _old_class(convert: Callable[..., object]) -> type:
    """A class that pickle takes for an old one, and whose instances turn into today's objects."""

    class Old:
        def __new__(cls, *values: object) -> object:  # type: ignore[misc]
            # A named tuple comes with its values. A data class is made empty, and then filled.
            return convert(*values) if values else object.__new__(cls)

        def __setstate__(self, fields: dict[str, object]) -> None:
            converted = convert(**fields)
            self.__dict__ = vars(converted)
            self.__class__ = type(converted)  # type: ignore[assignment]

    return Old


_CONVERTERS: dict[str, Callable[..., object]] = {
    "Clock": Clock,
    "Coding": _coding,
    "Column": lambda *values: values,  # `_reader` drops them.
    "Design": _design,
    "Fit": _fit,
    "FrameRows": FrameRows,
    "Options": Options,
    "Parameter": Parameter,
    "Paths": Paths,
    "Reader": _reader,
    "Record": _record,
    "Response": _response,
    "Term": _OldTerm,
    "Terms": _OldTerms,
    "Timelines": Timelines,
    "Times": Times,
}
OLD_CLASSES = {f"_{name}": _old_class(convert) for name, convert in _CONVERTERS.items()}
