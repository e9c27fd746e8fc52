"""How covariates become numbers, which formulaic does."""

import ast
import dataclasses
import re
import warnings
from typing import Any

import numpy as np

from sunjax.frames.tables import is_categorical
from sunjax.inputs.extras import formulaic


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


def formula_of(source: Any) -> Any:
    """formulaic's reading of a text, or of a list of its terms."""
    try:
        return formulaic.Formula(source)
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        raise ValueError(f"The formula cannot be read: {error}") from None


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
