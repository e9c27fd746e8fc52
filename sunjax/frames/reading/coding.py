"""How covariates become numbers, which formulaic does."""

import ast
import dataclasses
import re
import warnings
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np

from sunjax.frames.reading.bars import parser
from sunjax.frames.reading.tables import is_categorical
from sunjax.inputs.extras import formulaic


def _nodes(formula: Any) -> list[ast.AST]:
    """All parts of a formula's Python code, in which a quoted column is a name like any other."""
    found: list[ast.AST] = []
    for factor in (x for term in formula for x in term.factors):
        if factor.eval_method.value == "lookup":
            found.append(ast.Name(factor.expr))
        elif factor.eval_method.value == "python":
            code = re.sub("`([^`]*)`", lambda x: f"Q({x[1]!r})", factor.expr)
            found += ast.walk(_Unquote().visit(ast.parse(code)))
    return found


class _Unquote(ast.NodeTransformer):
    def visit_Call(self, node: Any) -> Any:
        if _calls(node, "Q") and isinstance(node.args[0], ast.Constant):
            return ast.Name(str(node.args[0].value))
        return self.generic_visit(node)


def _calls(node: Any, function: str) -> bool:
    return (
        isinstance(node, ast.Call) and getattr(node.func, "id", "") == function and any(node.args)
    )


def _names(nodes: Iterable[Any]) -> set[str]:
    return {x.id for x in nodes if isinstance(x, ast.Name)}


def variables(formula: Any, available: Collection[Any]) -> list[str]:
    """The columns that a formula needs. One that is `available` wins over a name such as `Sum`."""
    # `required_variables` leaves out those inside a transform with a memory, such as scale(x).
    nodes = _nodes(formula)
    calls = [x for x in nodes if isinstance(x, ast.Call)]
    others = [x.func for x in calls] + [y for x in calls if _calls(x, "C") for y in x.args[1:]]
    names = _names(x for x in nodes if x not in others) - {"np", "contr"}
    known = {"Treatment", "Sum", "Poly", "Helmert", "Diff", "float", "int", "bool", "str"}
    return sorted(x for x in names if x in available or x not in known)


def labels_in(formula: Any) -> set[str]:
    """The columns that a formula takes as categories, whatever they hold."""
    return _names(x.args[0] for x in _nodes(formula) if _calls(x, "C"))  # type: ignore[attr-defined]


def _flags_in(formula: Any) -> set[str]:
    """The columns that it takes as true or false."""
    logical = ast.Invert | ast.BitAnd | ast.BitOr | ast.BitXor
    nodes = [x for x in _nodes(formula) if isinstance(getattr(x, "op", None), logical)]
    return _names(y for x in nodes for y in ast.iter_child_nodes(x))


def formula_of(source: Any, columns: Iterable[Any] = ()) -> Any:
    """formulaic's reading of a text, or of a list of its terms. A point stands for the columns."""
    try:
        context = {"__formulaic_variables_available__": columns}
        return formulaic.Formula(source, _parser=parser(), _context=context)
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        raise ValueError(f"The formula cannot be read: {error}") from None


@dataclasses.dataclass(frozen=True)
class Coding:
    """How covariates become numbers. It remembers their categories and transforms for new data."""

    spec: Any
    categories: dict[str, list[Any]]
    variables: list[str]

    @classmethod
    def learn(cls, formula: Any, frame: Any) -> "Coding":
        """From the complete rows of a frame with plain columns."""
        rows = frame[names := variables(formula, frame)].dropna()
        for name in names:
            if frame[name].isna().all():
                raise ValueError(f"The column {name!r} has no values.")
        if not len(rows):
            raise ValueError(f"No row has a value in each of {names}.")
        used = {x: rows[x].cat.remove_unused_categories() for x in rows if is_categorical(rows[x])}
        spec = _evaluate(formula, rows.assign(**used)).model_spec
        return cls(spec, {name: list(x.cat.categories) for name, x in used.items()}, names)

    @property
    def columns(self) -> list[tuple[str, str]]:
        """The name of each column but the intercept, and that of its term."""
        names, terms = self.spec.column_names, self.spec.term_indices.items()
        return [(names[i], str(term)) for term, own in terms for i in own if str(term) != "1"]

    @property
    def classes(self) -> list[Any] | None:
        """Those of its first factor that has classes, if any has."""
        return next((list(x.levels) for x in self.spec.factor_contrasts.values()), None)

    def __call__(self, frame: Any) -> np.ndarray:
        """The columns (n, k), which are NaN in a row that lacks a value."""
        rows = frame[self.variables].dropna()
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
    flags = [x for x in _flags_in(getattr(formula, "formula", formula)) if x in rows]
    rows = rows.astype({x: bool for x in flags if rows[x].isin([0, 1]).all()})
    with (
        warnings.catch_warnings(action="error", category=mismatch),
        np.errstate(divide="ignore", over="ignore"),
    ):
        try:
            return formula.get_model_matrix(rows, na_action="ignore")
        except mismatch as error:
            raise ValueError(
                f"One of the columns {list(rows)} has a new category. {error}"
            ) from None
        except formulaic.errors.FormulaicError as error:
            raise ValueError(f"The formula cannot be evaluated. {error}") from None
