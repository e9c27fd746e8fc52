"""lme4's bars, | and ||, as two more operators of formulaic's parser.

The parser makes `(1 + x | g)` a single factor, which carries a `Bar`. `formulas.py` then turns that
into terms.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterable, MutableMapping
from typing import TYPE_CHECKING, NamedTuple

from sunjax.inputs.extras import formulaic

if TYPE_CHECKING:
    from sunjax.frames.reading.formulaic_types import (
        Factor,
        FormulaParser,
        Operator,
        OrderedSet,
        Summand,
        Token,
    )

# That of formulaic's own |. It is below all arithmetic, so a bar takes the whole sum before it.
_PRECEDENCE = -50


class Bar(NamedTuple):
    """One pair of parentheses with a bar, for one grouping."""

    summands: list[Summand]  # Before the bar.
    columns: tuple[str, ...]  # After it.
    is_correlated: bool  # Whether the bar is single.


def bar_of(factor: Factor) -> Bar | None:
    """The bar that a factor stands for, or None if it is an ordinary factor."""
    return factor.metadata.get("bar")


def is_intercept(summand: Summand) -> bool:
    """Whether a summand is the 1 that stands for an intercept."""
    return str(summand) == "1"


@functools.cache
def parser() -> FormulaParser:
    """formulaic's parser, which also takes a bar inside parentheses.

    Its classes are made in here since formulaic is optional, and is imported only when it is used.
    """
    module = formulaic.parser

    class Resolver(module.DefaultOperatorResolver):  # type: ignore[name-defined]
        @property
        def operators(self) -> list[Operator]:
            return [*super().operators, _bar_operator("|"), _bar_operator("||")]

    class Parser(module.DefaultFormulaParser):  # type: ignore[name-defined]
        def get_tokens_from_formula(
            self, formula: str, *, context: MutableMapping[str, object]
        ) -> list[Token]:
            return _tokens_with_bars(super().get_tokens_from_formula(formula, context=context))

    return Parser(operator_resolver=Resolver())


def _tokens_with_bars(given: Iterable[Token]) -> list[Token]:
    """formulaic's tokens, with || as one token, and with the intercept that each bar implies."""
    make_token = formulaic.parser.types.Token
    tokens: list[Token] = []
    starts: list[int] = []  # For each bracket that is open, the position of the token after it.
    for token in given:
        kind = token.kind.value
        if kind == "context" and token.token in ("(", "["):
            starts.append(len(tokens) + 1)
        elif kind == "context" and starts:
            starts.pop()

        last_three = [earlier.token for earlier in tokens[-3:]]
        if token.token == "|" and last_three == ["|", "1", "+"]:
            # formulaic has read || as two bars, with an intercept between them.
            tokens[-3:] = [make_token("||", kind="operator")]
            continue

        is_bar_in_brackets = kind == "operator" and token.token == "|" and bool(starts)
        if is_bar_in_brackets and starts[-1] < len(tokens):
            start = starts[-1]
            if tokens[start].token not in ("+", "-"):
                tokens.insert(start, make_token("+", kind="operator"))
            tokens.insert(start, make_token("1", kind="value"))
        tokens.append(token)
    return tokens


def _bar_operator(symbol: str) -> Operator:
    types = formulaic.parser.types

    def is_in_parentheses(context: list[Token | Operator]) -> bool:
        return any(isinstance(item, types.Token) and item.token == "(" for item in context)

    return types.Operator(
        symbol,
        arity=2,
        precedence=_PRECEDENCE,
        associativity="left",
        to_terms=functools.partial(_summands_of_bar, symbol),
        accepts_context=is_in_parentheses,
    )


def _summands_of_bar(symbol: str, left: OrderedSet, right: OrderedSet) -> OrderedSet:
    """A summand for each grouping of `(left | right)`. Only nested ones, as in a/b, are several."""
    groupings = [summand for summand in right if not is_intercept(summand)]
    columns_of_each = [tuple(factor.expr for factor in summand.factors) for summand in groupings]
    before = " + ".join(map(str, left)) or "0"
    text = f"({before} {symbol} {' + '.join(map(str, groupings))})"

    are_nested = all(
        set(outer) < set(inner) for outer, inner in itertools.pairwise(columns_of_each)
    )
    if not groupings or not are_nested:
        raise ValueError(
            f"{text} must have one grouping, or nested ones. Write (1 | a) + (1 | b), (1 | a:b) "
            "or (1 | a/b)."
        )
    if any(factor.eval_method.value != "lookup" for factor in groupings[-1].factors):
        raise ValueError(f"In {text}, the bar must be followed by a column. Compute it as one.")
    if any(bar_of(factor) for summand in left for factor in summand.factors):
        raise ValueError(f"{text} has a bar within a bar. For nested groups, write (1 | a/b).")
    if not len(left):
        raise ValueError(f"{text} is empty. For an intercept in each group, write (1 | g).")

    types = formulaic.parser.types
    summands = []
    for columns in columns_of_each:
        bar = Bar(summands=list(left), columns=columns, is_correlated=symbol == "|")
        factor = types.Factor(f"({before} {symbol} {':'.join(columns)})", metadata={"bar": bar})
        summands.append(types.Term([factor]))
    return types.OrderedSet(summands)
