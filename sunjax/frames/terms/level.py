"""`level()`."""

from sunjax.frames.terms.base import Term


class Level(Term):
    """An intercept that follows a random walk."""

    rank, sets_level = 0, True

    @property
    def names(self) -> list[str]:
        return ["level"]
