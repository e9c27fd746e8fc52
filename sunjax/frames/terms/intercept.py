"""The intercept, which a formula has unless it says `- 1` or another term sets the level."""

from sunjax.frames.terms.base import Term


class Intercept(Term):
    """One fixed coefficient."""

    rank, sets_level, has_panel = 0, True, False
