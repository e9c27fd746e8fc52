"""Stage 2, the formula: from its text to a left side and a list of terms.

formulaic parses the text into a sum. Each summand is then one of four things:

    1                        the intercept
    level(), drift(x), …     a call that sunjax knows, which makes its own terms
    (1 + x | g)              a bar, which makes a `Grouped` copy of each term before it
    x, np.log(x), a:b, …     anything else is a plain covariate. Together they make one term
"""

from __future__ import annotations

import ast
import re
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

from sunjax.frames.reading.bars import Bar, bar_of, is_intercept, parser
from sunjax.frames.reading.coding import formula_of, variables
from sunjax.frames.reading.groupings import Grouping
from sunjax.frames.terms import (
    CALLED,
    Covariates,
    GaussianProcess,
    Grouped,
    Intercept,
    LaggedCovariate,
    Sparse,
    Term,
)
from sunjax.inputs.warning import held_back, warn

if TYPE_CHECKING:
    from sunjax.frames.reading.formulaic_types import ASTNode, Formula, Side, Summand, Token

_CALL = re.compile(rf"(?P<function>drift|sparse|{'|'.join(CALLED)})\((?P<inside>.*)\)", re.DOTALL)
# The argument of a lag of y, as in lag(2) or lag(steps=2). Any other lag is that of a covariate.
_ONLY_STEPS = re.compile(r"(steps=)?[-\d.]*")
# A parenthesis, with any "drift" or "sparse" before it. Quotes match too, to hide what they hold.
_PARENTHESIS = re.compile(r"""`[^`]*`|'[^']*'|"[^"]*"|(?<![\w.])(?:drift|sparse)\(|[()]""")
# A column's name: in backticks, in Q('…'), or bare and neither a function's nor a keyword's.
_NAME = re.compile(r"""`([^`]*)`|Q\(['"](.*?)['"]\)|'[^']*'|"[^"]*"|(\w+)\b(?!\s*[(=])""")


class Parsed(NamedTuple):
    """A formula "y ~ …"."""

    text: str
    left: Side
    terms: list[Term]  # In the order of their states. Each group's coefficients are independent.
    bars: list[Bar]  # From these, `final_terms.py` learns which ones are to be correlated.


def parse(text: str, point_columns: list[str]) -> Parsed:
    """The formula's terms. A point in it stands for those `point_columns` that it does not name."""
    named = {name for groups in _NAME.findall(str(text)) for name in groups}
    point_columns = [name for name in point_columns if name not in named]
    left, right = _two_sides(text, point_columns)

    terms = _terms_of_sum(right, point_columns)
    bars = _bars_in(right)
    terms += _terms_of_bars(bars, point_columns)

    _check_no_covariate_lags_y(terms, left, named)
    if all(term.adds_offset for term in terms):
        raise ValueError("the formula has no term to learn")
    terms.sort(key=lambda term: term.rank)
    return Parsed(text=text, left=left, terms=terms, bars=bars)


def left_side(text: str) -> Side:
    """The left side of a formula that was parsed before, and so has given its warnings."""
    with held_back():
        return _formula_from(text, point_columns=[]).lhs


def _check_no_covariate_lags_y(terms: list[Term], left: Side, named: set[str]) -> None:
    """Refuse a term such as lag(y, 2), whose future values a forecast would have to be given."""
    of_y = set(variables(left, named))
    for term in terms:
        if term.counts and of_y.intersection(term.variables(named)):
            raise ValueError(
                f"{term.name} looks back at y, which a forecast must feed back. Write "
                f"lag({term.counts})."
            )


# From the text to formulaic's sums.


def _two_sides(text: str, point_columns: list[str]) -> tuple[Side, Side]:
    """The left side, which is a single factor, and the right side."""
    formula: Formula = _formula_from(text, point_columns) if isinstance(text, str) else None
    # A bar outside parentheses makes the right side a tuple of sums.
    if not hasattr(formula, "lhs") or isinstance(formula.rhs, tuple):
        raise ValueError(f'formula must be like "y ~ level() + x", but is {text!r}')
    if [len(summand.factors) for summand in formula.lhs] != [1]:
        raise ValueError(
            f"The left side of the formula must be one column or one expression, but is "
            f"{formula.lhs}. Write arithmetic inside I(), as in I(a * b)."
        )
    return formula.lhs, formula.rhs


def _formula_from(text: str, point_columns: list[str]) -> Formula:
    """formulaic's reading of a whole formula, or of what drift() or sparse() holds."""
    quoted = _with_inner_formulas_quoted(text)
    formula = formula_of(quoted, point_columns)
    _check_arithmetic(parser().get_ast(quoted))
    return formula


def _with_inner_formulas_quoted(text: str) -> str:
    """The text with drift(a:b) as drift('a:b'), and the same for sparse().

    Those hold a formula, where formulaic expects Python. In quotes it is kept to be parsed later.
    """
    pieces = []
    copied = 0  # How much of the text the pieces cover.
    start = 0  # Where the inner formula begins.
    depth = 0  # How many parentheses are open, from that of drift( or sparse( on.
    for match in _PARENTHESIS.finditer(text):
        token = match[0]
        if depth == 0:
            if token in ("drift(", "sparse("):
                depth = 1
                start = match.end()
        elif token.endswith("("):
            depth += 1
        elif token == ")":
            depth -= 1
            if depth == 0:
                pieces += [text[copied:start], repr(text[start : match.start()])]
                copied = match.start()
    return "".join(pieces) + text[copied:]


class _Operand(NamedTuple):
    """What lies under a node of a formula's syntax tree."""

    factors: list[str]  # With repeats, and without numbers.
    has_sum: bool


def _check_arithmetic(node: ASTNode | Token) -> _Operand:
    """Refuse x**2 and x*x under this node, and warn of x - z.

    A formula's operators combine terms, so what was meant as arithmetic would silently vanish.
    """
    if not hasattr(node, "operator"):
        is_number = node.kind.value == "value"
        return _Operand(factors=[] if is_number else [str(node)], has_sum=False)

    symbol = node.operator.symbol
    operands = [_check_arithmetic(argument) for argument in node.args]
    factors = [factor for operand in operands for factor in operand.factors]
    if symbol == ".":
        factors.append(".")
    has_sum = symbol in ("+", "-", ".") or any(operand.has_sum for operand in operands)

    is_power = symbol in ("**", "^") and len(factors) == 1
    is_product_with_itself = symbol in ("*", ":") and len(set(factors)) < len(factors)
    if not has_sum and (is_power or is_product_with_itself):
        repeated = max(factors, key=factors.count)
        raise ValueError(
            f"In a formula, {symbol} makes interactions, and that of {repeated} with itself is "
            f"only {repeated}. For a power, write I({repeated}**2)."
        )

    if symbol == "-" and len(operands) == 2 and "." not in factors:
        before, after = operands
        never_in = set(after.factors) - set(before.factors)
        if never_in:
            name = min(never_in)
            warn(
                f"In a formula, - takes a term out, and {name} was not in. For a difference, write "
                f"I(… - {name})."
            )
    return _Operand(factors=factors, has_sum=has_sum)


# The kinds of summand.


class _Call(NamedTuple):
    """A call that sunjax knows."""

    text: str  # Such as "season(12)".
    function: str  # "season"
    inside: str  # "12"


def _call_of(summand: Summand) -> _Call | None:
    """The call that a summand is, or None."""
    for factor in summand.factors:
        match = _CALL.fullmatch(factor.expr) if factor.eval_method.value == "python" else None
        if match is None:
            continue
        if len(summand.factors) > 1:
            raise ValueError(f"{match['function']}() cannot be part of the interaction {summand}")
        return _Call(text=match[0], function=match["function"], inside=match["inside"])
    return None


def _calls_in(summands: Iterable[Summand]) -> list[_Call]:
    return [call for call in map(_call_of, summands) if call is not None]


def _has_bar(summand: Summand) -> bool:
    return any(bar_of(factor) is not None for factor in summand.factors)


def _bars_in(summands: Iterable[Summand]) -> list[Bar]:
    bars = []
    for summand in summands:
        for bar in map(bar_of, summand.factors):
            if bar is None:
                continue
            if len(summand.factors) > 1:
                raise ValueError(
                    f"{summand} cannot be read. For a slope in each group, write (0 + x | g)."
                )
            bars.append(bar)
    return bars


def plain_covariates(summands: Iterable[Summand]) -> list[Summand]:
    """The summands that are not the intercept, a bar, or a call that sunjax knows."""
    return [
        summand
        for summand in summands
        if _call_of(summand) is None and not is_intercept(summand) and not _has_bar(summand)
    ]


def covariates_formula(plain: list[Summand], has_level: bool) -> Side:
    """The formula of plain covariates. Beside a level, categories lose their first class."""
    return formula_of(["1", *plain] if has_level else plain)


# From sums to terms.


def _terms_of_sum(summands: Side | list[Summand], point_columns: list[str]) -> list[Term]:
    """The terms of a sum, but for its bars."""
    calls = _calls_in(summands)
    called = {call: _called_term(call) for call in calls if call.function in CALLED}
    levels = [term.name for term in called.values() if term.sets_level]
    if len(levels) > 1:
        raise ValueError(f"{' and '.join(levels)} each have a level of their own, so leave one out")
    has_intercept = not levels and any(map(is_intercept, summands))
    has_level = bool(levels) or has_intercept

    terms: list[Term] = []
    for call in calls:
        if call in called:
            terms.append(called[call])
        else:
            terms += _terms_of_inner_formula(call, has_level, point_columns)
    labels = [term.label for term in terms if isinstance(term, GaussianProcess)]
    if len(set(labels)) < len(labels):
        raise ValueError('Two matern() terms have one label. Give one another, as in label="slow".')

    if has_intercept:
        terms.append(Intercept("Intercept"))
    plain = plain_covariates(summands)
    if plain:
        terms.append(Covariates(name="", source=covariates_formula(plain, has_level)))
    return terms


def _called_term(call: _Call) -> Term:
    """The term of a call of one of `CALLED`."""
    lags_a_covariate = call.function == "lag" and not _ONLY_STEPS.fullmatch(call.inside)
    term_class = LaggedCovariate if lags_a_covariate else CALLED[call.function]
    try:
        return term_class.called(call.text, call.inside)
    except (TypeError, NameError, SyntaxError) as error:
        raise ValueError(f"The term {call.text} cannot be read: {error}") from None


def _terms_of_inner_formula(call: _Call, has_level: bool, point_columns: list[str]) -> list[Term]:
    """The terms of a call of drift() or sparse(), in a sum that `has_level` or not."""
    text = ast.literal_eval(call.inside)  # Without the quotes that it was put in.
    summands = _formula_from(text, point_columns)
    inner_calls = _calls_in(summands)
    plain = plain_covariates(summands)
    if _bars_in(summands):
        raise ValueError(f"{call.function}() cannot hold a bar. Write ({call.function}(x) | g).")

    if call.function == "sparse":
        if inner_calls or not plain:
            raise ValueError(f"sparse({text}) must hold covariates, and no other terms")
        return [Sparse(name="", source=covariates_formula(plain, has_level))]

    terms: list[Term] = []
    for inner in inner_calls:
        if inner.function in CALLED:
            terms.append(_called_term(inner))
        else:
            terms += _terms_of_inner_formula(inner, has_level, point_columns)
    if plain:
        terms.append(Covariates(name="", source=covariates_formula(plain, has_level)))
    if not terms:
        raise ValueError(f"drift({text}) must hold covariates, lags or seasons")
    return [term.drifting() for term in terms]


def _terms_of_bars(bars: list[Bar], point_columns: list[str]) -> list[Term]:
    """A `Grouped` term for each term before a bar. The bars of one grouping count as one sum."""
    summands_by_grouping: dict[tuple[str, ...], list[Summand]] = {}
    for bar in bars:
        summands_by_grouping.setdefault(bar.columns, []).extend(bar.summands)

    terms: list[Term] = []
    for columns, with_repeats in summands_by_grouping.items():
        grouping = Grouping(columns)
        summands = list(dict.fromkeys(with_repeats))
        for inner in _terms_of_sum(summands, point_columns):
            has_bar = bool(_bars_in(summands))
            if has_bar or inner.adds_offset:
                what = "a bar" if has_bar else inner.name
                raise ValueError(f"Write {what} outside the parentheses of (… | {grouping.name}).")
            terms.append(Grouped.around(inner, grouping))
    return terms
