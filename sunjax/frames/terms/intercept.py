"""The intercept, which a formula has unless it says `- 1` or another term sets the level."""

from sunjax.frames.terms.base import Term


class Intercept(Term):
    """One fixed coefficient, whose column is all ones."""

    rank = 0
    sets_level = True
    has_panel = False
