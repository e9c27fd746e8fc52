"""How covariates become numbers, which formulaic does, and which columns a formula reads."""

from __future__ import annotations

import ast
import dataclasses
import re
import warnings
from collections.abc import Collection, Hashable, Iterable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sunjax.frames.reading.bars import is_intercept, parser
from sunjax.frames.reading.tables import is_categorical
from sunjax.inputs.extras import formulaic

if TYPE_CHECKING:
    import pandas as pd

    from sunjax.frames.reading.formulaic_types import Formula, ModelMatrix, ModelSpec, Side, Summand

# Names in a formula's code that are never columns, and those that are only if the data has them.
_MODULES = {"np", "contr"}
_RESERVED = {"Treatment", "Sum", "Poly", "Helmert", "Diff", "float", "int", "bool", "str"}


def formula_of(source: str | list[Summand | str], point_columns: Iterable[str] = ()) -> Formula:
    """formulaic's reading of a text, or of a list of summands. A point stands for these columns."""
    context = {"__formulaic_variables_available__": point_columns}
    try:
        return formulaic.Formula(source, _parser=parser(), _context=context)
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        raise ValueError(f"The formula cannot be read: {error}") from None


class CodedColumn(NamedTuple):
    """The names of a column of numbers, such as "g[T.b]", and of the summand that made it, "g"."""

    name: str
    term: str


@dataclasses.dataclass(frozen=True)
class Coding:
    """How covariates become numbers. It remembers their categories and transforms for new data."""

    spec: ModelSpec
    categories: dict[str, list[Hashable]]  # Those that occur, for each column that has categories.
    variables: list[str]  # The columns that it reads.

    @classmethod
    def learn(cls, formula: Side, frame: pd.DataFrame) -> Coding:
        """The coding of a formula, from the complete rows of a frame with plain columns."""
        names = variables(formula, frame)
        complete = frame[names].dropna()
        for name in names:
            if frame[name].isna().all():
                raise ValueError(f"The column {name!r} has no values.")
        if not len(complete):
            raise ValueError(f"No row has a value in each of {names}.")
        categorical = {
            name: complete[name].cat.remove_unused_categories()
            for name in names
            if is_categorical(complete[name])
        }
        matrix = _evaluate(formula, complete.assign(**categorical))
        categories = {name: list(column.cat.categories) for name, column in categorical.items()}
        return cls(spec=matrix.model_spec, categories=categories, variables=names)

    @property
    def columns(self) -> list[CodedColumn]:
        """The columns that it makes, but for the intercept."""
        names = self.spec.column_names
        return [
            CodedColumn(name=names[i], term=str(summand))
            for summand, positions in self.spec.term_indices.items()
            if not is_intercept(summand)
            for i in positions
        ]

    @property
    def classes(self) -> list[Hashable] | None:
        """The categories of its first factor that has any, or None if all hold numbers."""
        contrasts = list(self.spec.factor_contrasts.values())
        return list(contrasts[0].levels) if contrasts else None

    def __call__(self, frame: pd.DataFrame) -> np.ndarray:
        """The columns (n, k) for a frame with plain columns. A row that lacks a value is NaN."""
        complete = frame[self.variables].dropna()
        for name in self.variables:
            if name in self.categories:
                complete[name] = _with_categories(complete[name], self.categories[name])
            elif is_categorical(complete[name]) and len(complete):
                raise ValueError(f"The column {name!r} held numbers, but now holds categories.")
        names = [column.name for column in self.columns]
        coded = np.full((len(frame), len(names)), np.nan)
        if len(complete):
            coded[complete.index] = _evaluate(self.spec, complete)[names].to_numpy(float)
        return coded


def _with_categories(column: pd.Series, known: list[Hashable]) -> pd.Series:
    """A column with the categories that it had in the data. Any others are refused."""
    new = column[~column.isin(known)]
    if len(new):
        raise ValueError(f"The column {column.name!r} has the new category {new.iloc[0]!r}.")
    return column.astype("category").cat.set_categories(known)


def _evaluate(formula: Side | ModelSpec, frame: pd.DataFrame) -> ModelMatrix:
    """formulaic's matrix for complete rows, with its errors in sunjax's words."""
    # A plain column holds true and false as floats, which ~, &, | and ^ do not take.
    side = getattr(formula, "formula", formula)
    flags = [name for name in _logical_variables(side) if name in frame]
    frame = frame.astype({name: bool for name in flags if frame[name].isin([0, 1]).all()})

    mismatch = formulaic.errors.DataMismatchWarning
    with (
        warnings.catch_warnings(action="error", category=mismatch),
        np.errstate(divide="ignore", over="ignore"),
    ):
        try:
            return formula.get_model_matrix(frame, na_action="ignore")
        except mismatch as error:
            raise ValueError(
                f"One of the columns {list(frame)} has a new category. {error}"
            ) from None
        except formulaic.errors.FormulaicError as error:
            raise ValueError(f"The formula cannot be evaluated. {error}") from None


# Which columns a formula reads. Its factors are Python code, so Python's syntax trees tell.


def variables(formula: Side, available: Collection[Hashable]) -> list[str]:
    """The sorted names of the columns that a formula reads.

    A name such as `Sum` is a column if it is among those `available`, and else formulaic's own.
    """
    # formulaic's `required_variables` leaves out those in a transform with a memory, as scale(x).
    nodes = _syntax_nodes(formula)
    functions = [node.func for node in nodes if isinstance(node, ast.Call)]
    contrasts = [option for call in _calls_of("C", nodes) for option in call.args[1:]]
    not_columns = functions + contrasts
    names = _names_among(node for node in nodes if node not in not_columns) - _MODULES
    return sorted(name for name in names if name in available or name not in _RESERVED)


def categorical_variables(formula: Side) -> set[str]:
    """The columns that a formula takes as categories whatever they hold, by writing C(name)."""
    return _names_among(call.args[0] for call in _calls_of("C", _syntax_nodes(formula)))


def _logical_variables(formula: Side) -> set[str]:
    """The columns that a formula takes as true or false, by writing ~, &, | or ^ beside them."""
    logical = ast.Invert | ast.BitAnd | ast.BitOr | ast.BitXor
    operands: list[ast.AST] = []
    for node in _syntax_nodes(formula):
        if isinstance(getattr(node, "op", None), logical):
            operands += ast.iter_child_nodes(node)
    return _names_among(operands)


def _syntax_nodes(formula: Side) -> list[ast.AST]:
    """All parts of a formula's Python code, in which a quoted column is a name like any other."""
    nodes: list[ast.AST] = []
    for summand in formula:
        for factor in summand.factors:
            if factor.eval_method.value == "lookup":
                nodes.append(ast.Name(factor.expr))
            elif factor.eval_method.value == "python":
                # Backticks are not Python, but Q('a b') means the same as `a b`.
                code = re.sub("`([^`]*)`", lambda quoted: f"Q({quoted[1]!r})", factor.expr)
                nodes += ast.walk(_Unquote().visit(ast.parse(code)))
    return nodes


class _Unquote(ast.NodeTransformer):
    """It turns each Q('name') in a syntax tree into that name."""

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if _calls_of("Q", [node]) and isinstance(node.args[0], ast.Constant):
            return ast.Name(str(node.args[0].value))
        return self.generic_visit(node)


def _calls_of(function: str, nodes: Iterable[ast.AST]) -> list[ast.Call]:
    """The nodes that call this function, with at least one argument by position."""
    calls = [node for node in nodes if isinstance(node, ast.Call) and node.args]
    return [call for call in calls if isinstance(call.func, ast.Name) and call.func.id == function]


def _names_among(nodes: Iterable[ast.AST]) -> set[str]:
    return {node.id for node in nodes if isinstance(node, ast.Name)}
