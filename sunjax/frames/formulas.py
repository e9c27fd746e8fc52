"""From the text of a formula to its terms. formulaic parses it."""

import re
from typing import Any

from sunjax.frames.coding import formula_of
from sunjax.frames.terms import CALLED, Covariates, Intercept, Term

_CALL = re.compile(rf"(drift|{'|'.join(CALLED)})\((.*)\)", re.DOTALL)


def parse(text: str) -> tuple[Any, list[Term]]:
    """The left side of "y ~ …" as a formula, and the terms in the order of their states."""
    formula: Any = formula_of(text) if isinstance(text, str) else None
    if not hasattr(formula, "lhs") or len(formula.lhs) != 1 or isinstance(formula.rhs, tuple):
        raise ValueError(f'formula must be like "y ~ level() + x", but is {text!r}')
    terms, plain = _split(formula.rhs)
    levels = [x.name for x in terms if x.sets_level]
    if len(levels) > 1:
        raise ValueError(f"{' and '.join(levels)} each have a level of their own, so leave one out")
    if not levels and any(str(x) == "1" for x in formula.rhs):
        terms.append(Intercept("Intercept"))
    if plain:
        intercept = ["1"] * any(x.sets_level for x in terms)
        terms.append(Covariates("", False, formula_of(intercept + plain)))
    if all(x.adds_offset for x in terms):
        raise ValueError("the formula has no term to learn")
    return formula.lhs, sorted(terms, key=lambda x: x.rank)


def _split(side: Any) -> tuple[list[Term], list[Any]]:
    """The terms that are called by name, and the rest but for an intercept."""
    terms, plain = [], []
    for term in side:
        calls = [_CALL.fullmatch(x.expr) for x in term.factors if x.eval_method.value == "python"]
        call = next(filter(None, calls), None)
        if call and len(term.factors) > 1:
            raise ValueError(f"{call[0]} cannot be part of the interaction {term}")
        terms += _called(*call.group(0, 1, 2)) if call else []
        plain += [term] * (not call and str(term) != "1")
    return terms, plain


def _called(name: str, function: str, inside: str) -> list[Term]:
    if function == "drift":
        terms, plain = _split(formula_of(inside))
        terms += [Covariates("", False, formula_of(["1", *plain]))] if plain else []
        if not terms:
            raise ValueError(f"{name} must hold covariates, lags or seasons")
        return [x.drifting() for x in terms]
    try:
        return [CALLED[function].called(name, inside)]
    except (TypeError, NameError, SyntaxError) as error:
        raise ValueError(f"The term {name} cannot be read: {error}") from None
