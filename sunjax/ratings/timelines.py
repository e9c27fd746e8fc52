"""A skill at any time, from the messages at the games on either side of it."""

from typing import NamedTuple

import numpy as np


class Timelines(NamedTuple):
    """All appearances, by competitor and time. The Gaussians are in information form."""

    players: np.ndarray
    rows: np.ndarray  # Of their games.
    times: np.ndarray
    up_to: np.ndarray  # (2, A) What the prior and the games up to this one say.
    onward: np.ndarray  # (2, A) What this game and the later ones say.
    W: float
    P0: float

    def at(self, players: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of each of these skills. Someone unknown has the prior."""
        # NumPy orders complex numbers by their real part, and then by their imaginary part.
        following = np.searchsorted(self.players + 1j * self.times, players + 1j * times, "right")
        before, after = np.maximum(following - 1, 0), np.minimum(following, len(self.players) - 1)
        has_before = (following > 0) & (self.players[before] == players)
        has_after = (following == after) & (self.players[after] == players)

        def drifted(message: np.ndarray, gap: np.ndarray) -> np.ndarray:
            return message / (1 + message[0] * self.W * np.maximum(gap, 0))

        earlier = drifted(self.up_to[:, before], times - self.times[before])
        later = drifted(self.onward[:, after], self.times[after] - times)
        precision, slope = (
            np.where(has_before, earlier, np.array([[1 / self.P0], [0]])) + has_after * later
        )
        return slope / precision, 1 / precision
