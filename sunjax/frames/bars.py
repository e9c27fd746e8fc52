"""lme4's bar, as one more operator of formulaic's parser."""

import functools
from typing import Any

from sunjax.inputs.extras import formulaic


def bar_of(factor: Any) -> tuple[list[Any], tuple[str, ...]] | None:
    """If the factor is a bar: the terms before it, and the columns after it."""
    return factor.metadata.get("bar")


def _joined(left: Any, right: Any) -> Any:
    types, groups = formulaic.parser.types, [x for x in right if str(x) != "1"]
    text = f"({' + '.join(map(str, left)) or 0} | {' + '.join(map(str, groups))})"
    if len(groups) != 1:
        raise ValueError(f"{text} must have one grouping. Write (1 | a) + (1 | b), or (1 | a:b).")
    if any(x.eval_method.value != "lookup" for x in groups[0].factors):
        raise ValueError(f"In {text}, the bar must be followed by a column. Compute it as one.")
    if not len(left):
        raise ValueError(f"{text} is empty. For an intercept in each group, write (1 | g).")
    bar = list(left), tuple(x.expr for x in groups[0].factors)
    return types.OrderedSet([types.Term([types.Factor(text, metadata={"bar": bar})])])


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
            bar = types.Operator("|", **options, to_terms=_joined, accepts_context=is_inside)
            return [*super().operators, bar]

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
                    raise ValueError("Write | for ||. A group's coefficients are independent.")
                if kind == "operator" and token.token == "|" and opened and tokens[opened[-1] :]:
                    start = [types.Token("1", kind="value"), types.Token("+", kind="operator")]
                    has_sign = tokens[opened[-1]].token in ("+", "-")
                    tokens[opened[-1] : opened[-1]] = start[: 2 - has_sign]
                tokens.append(token)
            return tokens

    return Parser(operator_resolver=Resolver())
