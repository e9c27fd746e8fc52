"""lme4's bars, | and ||, as two more operators of formulaic's parser."""

import functools
import itertools
from typing import Any, NamedTuple

from sunjax.inputs.extras import formulaic


class Bar(NamedTuple):
    """One pair of parentheses with a bar, for one grouping."""

    terms: list[Any]  # formulaic's, before the bar.
    columns: tuple[str, ...]  # After it.
    is_correlated: bool


def bar_of(factor: Any) -> Bar | None:
    """What the factor stands for, if that is a bar."""
    return factor.metadata.get("bar")


def _joined(symbol: str, left: Any, right: Any) -> Any:
    """A term for each grouping. There are several only if they are nested, as in a/b."""
    types, groups = formulaic.parser.types, [x for x in right if str(x) != "1"]
    before = " + ".join(map(str, left)) or "0"
    text = f"({before} {symbol} {' + '.join(map(str, groups))})"
    each = [tuple(x.expr for x in group.factors) for group in groups]
    if not each or not all(set(a) < set(b) for a, b in itertools.pairwise(each)):
        raise ValueError(
            f"{text} must have one grouping, or nested ones. Write (1 | a) + (1 | b), (1 | a:b) "
            "or (1 | a/b)."
        )
    if any(x.eval_method.value != "lookup" for x in groups[-1].factors):
        raise ValueError(f"In {text}, the bar must be followed by a column. Compute it as one.")
    if not len(left):
        raise ValueError(f"{text} is empty. For an intercept in each group, write (1 | g).")

    def term(columns: tuple[str, ...]) -> Any:
        bar = Bar(list(left), columns, is_correlated=symbol == "|")
        name = f"({before} {symbol} {':'.join(columns)})"
        return types.Term([types.Factor(name, metadata={"bar": bar})])

    return types.OrderedSet(map(term, each))


@functools.cache
def parser() -> Any:
    """It takes a bar inside parentheses."""
    module, types = formulaic.parser, formulaic.parser.types

    def is_inside(context: list[Any]) -> bool:
        return any(isinstance(x, types.Token) and x.token == "(" for x in context)

    class Resolver(module.DefaultOperatorResolver):  # type: ignore[name-defined]
        @property
        def operators(self) -> list[Any]:
            options = {"arity": 2, "precedence": -50, "associativity": "left"}
            bars = [
                types.Operator(
                    x, **options, to_terms=functools.partial(_joined, x), accepts_context=is_inside
                )
                for x in ("|", "||")
            ]
            return [*super().operators, *bars]

    class Parser(module.DefaultFormulaParser):  # type: ignore[name-defined]
        def get_tokens_from_formula(self, formula: str, *, context: Any) -> list[Any]:
            """With the intercept that is implied before each bar."""
            tokens: list[Any] = []
            opened: list[int] = []
            for token in super().get_tokens_from_formula(formula, context=context):
                kind = token.kind.value
                if kind == "context":
                    opened = [*opened, len(tokens) + 1] if token.token in "([" else opened[:-1]
                if [x.token for x in (*tokens[-3:], token)] == ["|", "1", "+", "|"]:
                    # formulaic has read || as two bars, with an intercept between them.
                    tokens[-3:] = [types.Token("||", kind="operator")]
                    continue
                if kind == "operator" and token.token == "|" and opened and tokens[opened[-1] :]:
                    start = [types.Token("1", kind="value"), types.Token("+", kind="operator")]
                    has_sign = tokens[opened[-1]].token in ("+", "-")
                    tokens[opened[-1] : opened[-1]] = start[: 2 - has_sign]
                tokens.append(token)
            return tokens

    return Parser(operator_resolver=Resolver())
