"""The terms of a formula. formulaic parses it, and codes the covariates."""

import ast
import dataclasses
import re
import warnings
from typing import Any, NamedTuple

import numpy as np

from sunjax.frames.tables import is_categorical
from sunjax.inputs.extras import formulaic

_SPECIAL = re.compile(r"(level|trend|ar1|season|lag|drift|offset)\((.*)\)", re.DOTALL)


class Term(NamedTuple):
    """A part of the signal."""

    name: str
    kind: str  # "level", "trend", "ar1", "season", "lag", "offset" or "covariates".
    drifts: bool = False
    source: Any = None  # A season's period, a lag, or the formula of covariates or an offset.
    harmonics: int | None = None


class Terms(NamedTuple):
    """A formula, taken apart."""

    response: Any  # A formula.
    terms: list[Term]
    has_intercept: bool  # Which a level or a trend may stand in for.

    def of_kind(self, *kinds: str) -> list[Term]:
        """The terms of these kinds."""
        return [term for term in self.terms if term.kind in kinds]

    @property
    def variables(self) -> list[str]:
        """The columns that the right side needs."""
        return sorted(
            {x for term in self.of_kind("covariates", "offset") for x in variables(term.source)}
        )


def variables(formula: Any) -> list[str]:
    """The columns that a formula needs."""
    # `required_variables` leaves out those inside a transform with a memory, such as scale(x).
    found = set()
    for factor in (x for term in formula for x in term.factors):
        if factor.eval_method.value == "lookup":
            found.add(factor.expr)
        elif factor.eval_method.value == "python":
            found.update(re.findall("`([^`]*)`", factor.expr))
            nodes = list(ast.walk(ast.parse(re.sub("`[^`]*`", "np", factor.expr))))
            functions = [x.func for x in nodes if isinstance(x, ast.Call)]
            found.update(x.id for x in nodes if isinstance(x, ast.Name) and x not in functions)
    return sorted(found - {"np", "contr", "Treatment", "Sum", "Poly", "Helmert", "Diff"})


def _formula(source: Any) -> Any:
    try:
        return formulaic.Formula(source)
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        raise ValueError(f"The formula cannot be read: {error}") from None


def _special(term: Any) -> re.Match | None:
    calls = [x.expr for x in term.factors if x.eval_method.value == "python"]
    found = [x for x in map(_SPECIAL.fullmatch, calls) if x]
    if found and len(term.factors) > 1:
        raise ValueError(f"{found[0][0]} cannot be part of the interaction {term}")
    return found[0] if found else None


def parse(text: str) -> Terms:
    """The terms of "y ~ …"."""
    formula: Any = _formula(text) if isinstance(text, str) else None
    if not hasattr(formula, "lhs") or len(formula.lhs) != 1 or isinstance(formula.rhs, tuple):
        raise ValueError(f'formula must be like "y ~ level() + x", but is {text!r}')
    terms = [x for term in formula.rhs if (call := _special(term)) for x in _from_call(call)]
    levels = [x.name for x in terms if x.kind in ("level", "trend")]
    if len(levels) > 1:
        raise ValueError("trend() has a level of its own, so leave level() out")
    plain = [x for x in formula.rhs if not _special(x) and str(x) != "1"]
    has_intercept = bool(levels) or any(str(x) == "1" for x in formula.rhs)
    if plain:
        terms.append(Term("", "covariates", source=_formula(["1"] * has_intercept + plain)))
    if not has_intercept and all(x.kind == "offset" for x in terms):
        raise ValueError("the formula has no term to learn")
    return Terms(formula.lhs, terms, has_intercept)


def _from_call(call: re.Match) -> list[Term]:
    name, kind, inside = call[0], call[1], call[2]
    if kind == "offset":
        return [Term(name, kind, source=_formula(f"0 + I({inside})"))]
    if kind == "drift":
        inner = [x for x in _formula(inside) if str(x) != "1"]
        special = [x for term in inner if (call_ := _special(term)) for x in _from_call(call_)]
        if not inner or any(x.kind not in ("lag", "season") for x in special):
            raise ValueError(f"{name} must hold covariates, lags or seasons")
        plain = [x for x in inner if not _special(x)]
        rest = [Term("", "covariates", source=_formula(["1", *plain]))] if plain else []
        return [x._replace(drifts=True) for x in special + rest]

    def season(period: Any, harmonics: int | None = None, drift: bool = False) -> Term:
        return Term(name, kind, drift, period, harmonics)

    def lag(steps: int = 1) -> Term:
        if not isinstance(steps, int) or steps < 1:
            raise TypeError("a lag is a whole number of steps, from 1 up")
        return Term(name, kind, source=steps)

    makers = {kind: lambda: Term(name, kind), "season": season, "lag": lag}
    try:  # A formula is code.
        return [eval(name, {"__builtins__": {}}, makers)]
    except (TypeError, NameError, SyntaxError) as error:
        raise ValueError(f"The term {name} cannot be read: {error}") from None


@dataclasses.dataclass(frozen=True)
class Coding:
    """How covariates become numbers. It remembers their categories and transforms for new data."""

    spec: Any
    categories: dict[str, list[Any]]

    @classmethod
    def learn(cls, formula: Any, frame: Any) -> "Coding":
        """From the complete rows of a frame with plain columns."""
        rows = frame[variables(formula)].dropna()
        if not len(rows):
            raise ValueError(f"No row has a value in each of {variables(formula)}.")
        used = {x: rows[x].cat.remove_unused_categories() for x in rows if is_categorical(rows[x])}
        spec = _evaluate(formula, rows.assign(**used)).model_spec
        return cls(spec, {name: list(x.cat.categories) for name, x in used.items()})

    @property
    def columns(self) -> list[tuple[str, str]]:
        """The name of each column but the intercept, and that of its term."""
        names, terms = self.spec.column_names, self.spec.term_indices.items()
        return [(names[i], str(term)) for term, own in terms for i in own if str(term) != "1"]

    def __call__(self, frame: Any) -> np.ndarray:
        """The columns (n, k), which are NaN in a row that lacks a value."""
        rows = frame[variables(self.spec.formula)].dropna()
        for name in rows:
            known = self.categories.get(name)
            if is_categorical(rows[name]) and known is None and len(rows):
                raise ValueError(f"The column {name!r} held numbers, but now holds categories.")
            if known is not None and len(new := rows[name][~rows[name].isin(known)]):
                raise ValueError(f"The column {name!r} has the new category {new.iloc[0]!r}.")
            if known is not None:
                rows[name] = rows[name].astype("category").cat.set_categories(known)
        coded = np.full((len(frame), len(self.columns)), np.nan)
        if len(rows):
            matrix = _evaluate(self.spec, rows)
            coded[rows.index] = matrix[[name for name, _ in self.columns]].to_numpy(float)
        return coded


def _evaluate(formula: Any, rows: Any) -> Any:
    mismatch = formulaic.errors.DataMismatchWarning
    with warnings.catch_warnings(action="error", category=mismatch), np.errstate(all="ignore"):
        try:
            return formula.get_model_matrix(rows, na_action="ignore")
        except mismatch as error:
            raise ValueError(
                f"One of the columns {list(rows)} has a new category. {error}"
            ) from None
        except formulaic.errors.FormulaicError as error:
            raise ValueError(f"The formula cannot be evaluated. {error}") from None
