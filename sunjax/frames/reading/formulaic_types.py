"""formulaic's classes, under names that cannot be mistaken for sunjax's own.

formulaic is an optional package, so import this file only under `TYPE_CHECKING`.

In `y ~ a + a:b`, the right `Side` is a sequence of the `Summand`s `1`, `a` and `a:b`. formulaic
calls those terms. The last is a product of two `Factor`s, and a factor is a column's name, a
number, or Python code. A `ModelSpec` is a side with all that it has learnt from some data.
"""

from formulaic import Formula, ModelMatrix, ModelSpec
from formulaic import SimpleFormula as Side
from formulaic.parser.types import (
    ASTNode,
    Factor,
    FormulaParser,
    Operator,
    OrderedSet,
    Token,
)
from formulaic.parser.types import Term as Summand

__all__ = [
    "ASTNode",
    "Factor",
    "Formula",
    "FormulaParser",
    "ModelMatrix",
    "ModelSpec",
    "Operator",
    "OrderedSet",
    "Side",
    "Summand",
    "Token",
]
