"""A skill at any time, from the messages at the games on either side of it."""

from typing import NamedTuple

import numpy as np

from sunjax.ratings.chains import PRECISION, mean_of, variance_of


class Timelines(NamedTuple):
    """All A appearances, by competitor and time. Pickles hold these fields.

    The Gaussians are in information form, and are about each skill less a0.
    """

    players: np.ndarray  # (A,)
    rows: np.ndarray  # (A,) The user's row of each one's game.
    times: np.ndarray  # (A,)
    up_to: np.ndarray  # (2, A) What the prior and the games up to this one say.
    onward: np.ndarray  # (2, A) What this game and the later ones say.
    W: float
    P0: float

    def at(self, players: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of each of these players' skills at its time.

        Someone who has no game at all has the prior.
        """
        # NumPy orders complex numbers by their real part, and then by their imaginary part. So this
        # searches by competitor and then by time. A game at that very time counts as before it.
        known = self.players + 1j * self.times
        wanted = players + 1j * times
        following = np.searchsorted(known, wanted, "right")
        count = len(self.players)
        before = np.maximum(following - 1, 0)
        after = np.minimum(following, count - 1)
        has_before = (following > 0) & (self.players[before] == players)
        has_after = (following < count) & (self.players[after] == players)

        from_before = self._drifted(self.up_to[:, before], times - self.times[before])
        from_after = self._drifted(self.onward[:, after], self.times[after] - times)
        prior = np.array([[1 / self.P0], [0]])
        forward = np.where(has_before, from_before, prior)
        backward = np.where(has_after, from_after, 0)
        marginal = forward + backward
        return mean_of(marginal), variance_of(marginal)

    def _drifted(self, message: np.ndarray, gap: np.ndarray) -> np.ndarray:
        """A message (2, …) once it has crossed this much time."""
        # The gap to another competitor's game may be negative, and is unused.
        gap = np.maximum(gap, 0)
        return message / (1 + message[PRECISION] * self.W * gap)
