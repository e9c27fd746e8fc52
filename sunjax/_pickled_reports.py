"""How an `Analysis`, an `Impact`, `Ratings` and their parts are pickled, and old ones converted.

Each is a dictionary of its version, its kind and its fields, so a pickle names no private class. If
a kind's fields change, raise `VERSION` and convert the earlier ones in `restore`. Version 1 named
its classes as `sunjax._Name`, and `OLD_CLASSES` stands in for those.
"""

import copyreg
import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from sunjax.frames import responses, terms
from sunjax.frames.design import Design
from sunjax.frames.fits import Fit, Options
from sunjax.frames.priors import Parameter
from sunjax.frames.reading.clock import Clock
from sunjax.frames.reading.coding import Coding, variables
from sunjax.frames.reading.groupings import Grouping
from sunjax.frames.reading.holiday_dates import Calendar, Holiday, KnownHolidays
from sunjax.frames.reading.rows import FrameRows, Reader
from sunjax.frames.responses.base import Paths, Response
from sunjax.frames.results.impacts import Impact
from sunjax.frames.results.reports import Analysis
from sunjax.frames.series.draws import SeriesFit
from sunjax.inputs.calendar import Times
from sunjax.ratings.rating import Ratings
from sunjax.ratings.records import Record
from sunjax.ratings.timelines import Timelines

VERSION = 4
_AS_BEFORE = Clock, Coding, FrameRows, Options, Parameter, Paths, Record, Timelines, Times
_KINDS: dict[str, Any] = {x.__name__: x for x in (Analysis, Impact, Ratings, Design, Fit, Reader)}
_KINDS |= {"Grouping": Grouping, "SeriesFit": SeriesFit}
_KINDS |= {"Calendar": Calendar, "Holiday": Holiday, "KnownHolidays": KnownHolidays}
_KINDS |= {x.__name__: x for x in _AS_BEFORE} | terms.CALLED | terms.IMPLIED | responses.STORED


def restore(stored: dict[str, Any]) -> Any:
    """An object from its dictionary."""
    if stored["version"] > VERSION:
        raise ValueError("This pickle is from a later version of sunjax. Upgrade to open it.")
    if stored["kind"] == "holidays" and stored["version"] == 2:
        return _holidays(**stored["fields"])
    if stored["kind"] == "Response":
        return _response(**stored["fields"])
    kind = _KINDS[stored["kind"]]
    if issubclass(kind, tuple):
        return kind(**stored["fields"])
    vars(made := object.__new__(kind)).update(stored["fields"])
    return made


def _store(x: Any) -> tuple:
    fields = x._asdict() if isinstance(x, tuple) else vars(x)  # type: ignore[attr-defined]
    if dataclasses.is_dataclass(x):  # Without what it has cached.
        fields = {field.name: getattr(x, field.name) for field in dataclasses.fields(x)}
    kind = next(name for name, own in _KINDS.items() if own is type(x))
    return restore, ({"version": VERSION, "kind": kind, "fields": fields},)


restore.__module__, restore.__qualname__ = "sunjax", "_restore"
for _kind in _KINDS.values():
    copyreg.pickle(_kind, _store)


def _response(name: str, kind: str, classes: list | None, arguments: dict) -> Response:
    """Up to version 3 one class served all outcomes, and a field told them apart."""
    return responses.OUTCOMES[kind](name, classes, arguments)


def _holidays(
    name: str,
    drifts: bool,
    country: str,
    subdiv: str | None,
    shifts: tuple[int, ...],
    known: tuple[str, ...],
) -> terms.HolidaysByLabel:
    """Version 2 knew holidays by their labels alone, and did not learn their mean."""
    calendar = Calendar(country, subdiv)
    return terms.HolidaysByLabel(name, drifts, calendar=calendar, shifts=shifts, labels=known)


def _reader(codings: dict, waves: dict, columns: Any, is_regular: bool, **fields: Any) -> Reader:
    """Version 1 told terms by a word, and kept what they had learnt beside them."""
    _, old, has_intercept = fields.pop("terms")
    found: list[terms.Term] = []
    for i, (name, kind, drifts, source, harmonics) in enumerate(old):
        if kind == "season":
            found.append(terms.Season(name, drifts, source, harmonics, waves[i]))
        elif kind == "lag":
            found.append(terms.Lag(f"drift({name})" if drifts else name, drifts, source, True))
        else:
            own = (drifts, source, codings[i], True) if i in codings else (True,)
            found.append(_KINDS[kind](name, *own))
    if has_intercept and not any(x.sets_level for x in found):
        found.append(terms.Intercept("Intercept"))
    found.sort(key=lambda x: x.rank)
    return Reader(terms=found, past=None, counts_rows=not is_regular, **fields)


def _coding(spec: Any, categories: dict) -> Coding:
    return Coding(spec, categories, variables(spec.formula, ()))


def _record(names: dict, first: np.ndarray, second: np.ndarray, *rest: Any) -> Record:
    """Its sides were padded with −1."""
    both, sizes = np.c_[first, second], np.c_[(first >= 0).sum(1), (second >= 0).sum(1)]
    return Record(names, both[both >= 0], sizes, *rest)


def _design(**fields: Any) -> Design:
    """Its arrays left out the last states, which needed none."""
    size = sum(len(x.names) for x in fields["reader"].terms)
    for name, fill in ("centres", 0), ("scales", 1), ("a0", 0), ("sd0", 1):
        fields[name] = np.r_[fields[name], [fill] * (size - len(fields[name]))]
    return Design(**fields)


def _fit(design: Design, rows: FrameRows, options: Options, draws: Any) -> Fit:
    """Its draws held every fixed coefficient at every step."""
    drifting, fixed = draws.samples[..., design.drifts], draws.samples[:, -1, ~design.drifts]
    return Fit(design, rows, options, draws._replace(samples=drifting), fixed)


def _old_class(convert: Callable[..., Any]) -> type:
    """What takes a named tuple's values, or a data class's fields, and becomes today's object."""

    class Old:
        def __new__(cls, *values: Any) -> Any:
            return convert(*values) if values else object.__new__(cls)

        def __setstate__(self, fields: dict[str, Any]) -> None:
            made = convert(**fields)
            self.__dict__, self.__class__ = vars(made), type(made)

    return Old


_CONVERTERS: dict[str, Any] = {x.__name__: x for x in _AS_BEFORE}
_CONVERTERS |= {
    "Coding": _coding,
    "Record": _record,
    "Response": _response,
    "Reader": _reader,
    "Design": _design,
    "Fit": _fit,
}
_CONVERTERS |= dict.fromkeys(["Column", "Term", "Terms"], lambda *values: values)
OLD_CLASSES = {f"_{name}": _old_class(convert) for name, convert in _CONVERTERS.items()}
