"""From the text of a formula to its terms. formulaic parses it."""

import ast
import re
from typing import Any, NamedTuple

from sunjax.frames.reading.bars import Bar, bar_of, parser
from sunjax.frames.reading.coding import formula_of, variables
from sunjax.frames.reading.groupings import Grouping
from sunjax.frames.terms import (
    CALLED,
    Correlated,
    Covariates,
    GaussianProcess,
    Grouped,
    Intercept,
    LaggedCovariate,
    Sparse,
    Term,
    WithIntercept,
)
from sunjax.inputs.warning import held_back, warn

_CALL = re.compile(rf"(drift|sparse|{'|'.join(CALLED)})\((.*)\)", re.DOTALL)
_BRACKET = re.compile(r"""`[^`]*`|'[^']*'|"[^"]*"|(?<![\w.])(?:drift|sparse)\(|[()]""")
_NAME = re.compile(r"""`([^`]*)`|Q\(['"](.*?)['"]\)|'[^']*'|"[^"]*"|(\w+)\b(?!\s*[(=])""")


class Parsed(NamedTuple):
    """A formula "y ~ …"."""

    left: Any  # As a formula of formulaic.
    terms: list[Term]  # In the order of their states. Each group's coefficients are independent.
    bars: list[Bar]


def parse(text: str, columns: list[str]) -> Parsed:
    """A point in the formula stands for those of these columns that it does not name."""
    named = {x for found in _NAME.findall(str(text)) for x in found}
    columns = [x for x in columns if x not in named]  # What a point stands for.
    formula: Any = _read(text, columns) if isinstance(text, str) else None
    if not hasattr(formula, "lhs") or isinstance(formula.rhs, tuple):
        raise ValueError(f'formula must be like "y ~ level() + x", but is {text!r}')
    if [len(x.factors) for x in formula.lhs] != [1]:
        raise ValueError(
            f"The left side of the formula must be one column or one expression, but is "
            f"{formula.lhs}. Write arithmetic inside I(), as in I(a * b)."
        )
    terms, bars = _terms(formula.rhs, columns), _bars(formula.rhs)
    for by in dict.fromkeys(bar.columns for bar in bars):
        inside = list(dict.fromkeys(x for bar in bars if bar.columns == by for x in bar.terms))
        for term in _terms(inside, columns):
            if term.adds_offset or _bars(inside):
                what = "a bar" if _bars(inside) else term.name
                raise ValueError(f"Write {what} outside the parentheses of (… | {':'.join(by)}).")
            terms.append(Grouped.around(term, Grouping(by)))
    for term in (x for x in terms if x.counts):
        if set(term.variables(named)) & set(variables(formula.lhs, named)):
            raise ValueError(
                f"{term.name} looks back at y, which a forecast must feed back. Write "
                f"lag({term.counts})."
            )
    if all(x.adds_offset for x in terms):
        raise ValueError("the formula has no term to learn")
    return Parsed(formula.lhs, sorted(terms, key=lambda x: x.rank), bars)


def with_correlations(terms: list[Term], bars: list[Bar]) -> list[Term]:
    """The terms, with the intercept and the covariates before each single bar made one.

    The coefficients of series stay independent, since each series has sds of its own.
    """
    groupings = {x.grouping.columns: x.grouping for x in terms if _is_plain(x) and not x.is_own}
    for columns, grouping in groupings.items():
        own = [bar for bar in bars if bar.columns == columns]
        if any(bar.is_correlated and _split(bar.terms)[1] for bar in own):
            old = [i for i, x in enumerate(terms) if _is_plain(x) and x.grouping.columns == columns]
            later = [x for i, x in enumerate(terms) if i > old[0] and i not in old]
            terms = terms[: old[0]] + _bar_by_bar(own, grouping) + later
    return terms


def _is_plain(term: Term) -> bool:
    """Whether it is a group's intercept, or its fixed coefficients of plain covariates."""
    is_grouped = isinstance(term, Grouped) and type(term.inner) in (Intercept, Covariates)
    return is_grouped and not term.drifts


def _bar_by_bar(bars: list[Bar], grouping: Grouping) -> list[Term]:
    """The plain terms of one grouping. One that is in several bars belongs to the first."""

    def has_intercept(bar: Bar) -> bool:
        return any(str(x) == "1" for x in bar.terms)

    lacks_intercept = any(map(has_intercept, bars))
    one = ["1"] * lacks_intercept
    terms: list[Term] = []
    taken: list[Any] = []
    for bar in sorted(bars, key=lambda bar: not bar.is_correlated):
        plain = [x for x in _split(bar.terms)[1] if x not in taken]
        taken += plain
        if not plain:
            continue
        inner = Covariates
        if bar.is_correlated and lacks_intercept and has_intercept(bar):
            inner, lacks_intercept = WithIntercept, False
        outer = Correlated if bar.is_correlated else Grouped
        terms.append(outer.around(inner("", False, formula_of(one + plain)), grouping))
    if lacks_intercept:
        terms.insert(0, Grouped.around(Intercept("Intercept"), grouping))
    return terms


def _terms(side: Any, columns: list[str]) -> list[Term]:
    """Those of a sum, but for its bars."""
    calls, plain = _split(side)
    levels = [x.name for x in (_called(*x) for x in calls if x[1] in CALLED) if x.sets_level]
    if len(levels) > 1:
        raise ValueError(f"{' and '.join(levels)} each have a level of their own, so leave one out")
    has_intercept = not levels and any(str(x) == "1" for x in side)
    one = ["1"] * bool(levels or has_intercept)  # With it, categories lose their first class.
    terms = [x for call in calls for x in _terms_of(call, one, columns)]
    processes = [x.label for x in terms if isinstance(x, GaussianProcess)]
    if len(set(processes)) < len(processes):
        raise ValueError('Two matern() terms have one label. Give one another, as in label="slow".')
    terms += [Intercept("Intercept")] * has_intercept
    return terms + ([Covariates("", False, formula_of(one + plain))] if plain else [])


def _bars(side: Any) -> list[Bar]:
    found = [(term, x) for term in side for x in term.factors if bar_of(x)]
    for term in (term for term, _ in found if len(term.factors) > 1):
        raise ValueError(f"{term} cannot be read. For a slope in each group, write (0 + x | g).")
    return [bar for _, x in found if (bar := bar_of(x))]


def left_side(text: str) -> Any:
    """That of a formula that was parsed before."""
    with held_back():
        return _read(text, []).lhs


def _read(text: str, columns: list[str]) -> Any:
    """drift() and sparse() hold a formula and not Python, so that is put in quotes for later."""
    quoted, done, depth, start = "", 0, 0, 0
    for found in _BRACKET.finditer(text):
        if not depth and found[0] in ("drift(", "sparse("):
            depth, start = 1, found.end()
        elif depth and found[0][-1] in "()":
            depth += 1 if found[0][-1] == "(" else -1
            if not depth:
                quoted += text[done:start] + repr(text[start : found.start()])
                done = found.start()
    formula = formula_of(quoted := quoted + text[done:], columns)
    _check_arithmetic(parser().get_ast(quoted))
    return formula


def _check_arithmetic(node: Any) -> tuple[list[str], bool]:
    """A formula's operators combine terms, so what was meant as arithmetic would vanish.

    Returns the factors under this node of the syntax tree, and whether it holds a sum.
    """
    if not hasattr(node, "operator"):
        return [str(node)] * (node.kind.value != "value"), False
    symbol, sides = node.operator.symbol, [_check_arithmetic(x) for x in node.args]
    factors = [x for side in sides for x in side[0]] + ["."] * (symbol == ".")
    is_sum = symbol in ("+", "-", ".") or any(side[1] for side in sides)
    is_power = symbol in ("**", "^") and len(factors) == 1
    if not is_sum and (is_power or (symbol in "*:" and len(set(factors)) < len(factors))):
        x = max(factors, key=factors.count)
        raise ValueError(
            f"In a formula, {symbol} makes interactions, and that of {x} with itself is only {x}. "
            f"For a power, write I({x}**2)."
        )
    if symbol == "-" and len(sides) == 2 and "." not in factors:
        for x in sorted(set(sides[1][0]) - set(sides[0][0]))[:1]:
            warn(
                f"In a formula, - takes a term out, and {x} was not in. For a difference, write "
                f"I(… - {x})."
            )
    return factors, is_sum


def _split(side: Any) -> tuple[list[tuple[str, str, str]], list[Any]]:
    """Each call's text, function and arguments, and the other terms but for an intercept."""
    called: list[Any] = []
    plain = []
    for term in side:
        calls = [_CALL.fullmatch(x.expr) for x in term.factors if x.eval_method.value == "python"]
        call = next(filter(None, calls), None)
        if call and len(term.factors) > 1:
            raise ValueError(f"{call[1]}() cannot be part of the interaction {term}")
        called += [call.group(0, 1, 2)] if call else []
        plain += [term] * (not call and str(term) != "1" and not any(map(bar_of, term.factors)))
    return called, plain


def _terms_of(call: tuple[str, str, str], one: list[str], columns: list[str]) -> list[Term]:
    if call[1] in CALLED:
        return [_called(*call)]
    calls, plain = _split(side := _read(inside := ast.literal_eval(call[2]), columns))
    if _bars(side):
        raise ValueError(f"{call[1]}() cannot hold a bar. Write ({call[1]}(x) | g).")
    if call[1] == "sparse":
        if calls or not plain:
            raise ValueError(f"sparse({inside}) must hold covariates, and no other terms")
        return [Sparse("", False, formula_of(one + plain))]
    terms = [x for own in calls for x in _terms_of(own, one, columns)]
    terms += [Covariates("", False, formula_of(one + plain))] if plain else []
    if not terms:
        raise ValueError(f"drift({inside}) must hold covariates, lags or seasons")
    return [x.drifting() for x in terms]


def _called(name: str, function: str, inside: str) -> Term:
    is_covariate = function == "lag" and not re.fullmatch(r"(steps=)?[-\d.]*", inside)
    try:
        return (LaggedCovariate if is_covariate else CALLED[function]).called(name, inside)
    except (TypeError, NameError, SyntaxError) as error:
        raise ValueError(f"The term {name} cannot be read: {error}") from None
