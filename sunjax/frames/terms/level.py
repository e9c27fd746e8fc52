"""`level()`: the local level, θ_t = θ_{t−1} + N(0, σ²)."""

from sunjax.frames.terms.base import Term


class Level(Term):
    """An intercept that follows a random walk, as any `Term` that drifts does by default."""

    rank = 0
    sets_level = True

    @property
    def names(self) -> list[str]:
        return ["level"]
