"""What the units share: fixed coefficients, and states that drift.

The likelihood sees them as Q coefficients w: the K fixed ones, and then each time's *channels*,
which are sums of its states. Under the prior, w is linear in standard normals: the *shocks*.

A Gaussian site stands for the likelihood of w. With it the shocks are normal, given the shared
parameters, and are written as their mean plus a root times e. The parameters move by slice sampling
under the site alone, which takes no pass over the data. The chain keeps e, and accepts the move by
how the true likelihood differs from the site (Christen and Fox, 2005). All of this is NumPy.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sunjax.inputs.types import Numbers
from sunjax.learning.chains.spike_and_slab import SDS, draw_sizes

_ROUNDING = 1e-13  # Relative, in a matrix of sums of squares.
_MOST_SHRINKS = 12  # Of a slice's interval. Each halves it, on average.


class SharedPrior(NamedTuple):
    """Given the shared parameters, for p states at T times."""

    fixed_mean: np.ndarray  # (K,)
    fixed_root: np.ndarray  # (K, K)
    first_mean: np.ndarray  # (p,) Of the states before the first time.
    first_root: np.ndarray  # (p, p)
    G: np.ndarray  # (T, p, p)
    W_root: np.ndarray  # (T, p, p)


class SharedModel(NamedTuple):
    """The shared parameters, and the prior that they give."""

    prior_at: Callable[[np.ndarray], SharedPrior]
    log_prior: Callable[[np.ndarray], np.ndarray]
    start: np.ndarray
    channels: np.ndarray  # (T, channels, p)
    selected: np.ndarray  # The positions of the fixed coefficients that have a spike and slab.


class SharedSite(NamedTuple):
    """exp(−|U w − c|² / 2)."""

    U: Numbers  # (Q, Q)
    c: Numbers

    @classmethod
    def of(cls, squares: np.ndarray, origin: np.ndarray) -> "SharedSite":
        """From a sum of squares, as a quadratic form in (w − origin, 1)."""
        diagonal = np.diag(squares)[:-1]
        scale = np.sqrt(np.where(diagonal > 0, diagonal, 1))
        values, axes = np.linalg.eigh(np.nan_to_num(squares[:-1, :-1] / scale / scale[:, None]))
        is_seen = values > _ROUNDING
        root = np.sqrt(np.where(is_seen, values, 1))[:, None]
        axes = axes.T * is_seen[:, None]
        U = root * axes * scale
        return cls(U, U @ origin - (axes / root) @ (squares[:-1, -1] / scale))


class SharedWhitening(NamedTuple):
    """w is mean + root @ e. Under the prior and the site, e is standard normal."""

    mean: Numbers
    root: Numbers
    site: SharedSite


class SharedLaw:
    """The prior times the site, at these parameters and `sizes` of the sparse coefficients."""

    def __init__(
        self, model: SharedModel, site: SharedSite, params: np.ndarray, sizes: np.ndarray
    ) -> None:
        self.model, self.site, self.params, self.sizes = model, site, params, sizes
        self.prior = model.prior_at(params)
        self._factors = np.ones(len(self.prior.fixed_mean))
        self._factors[model.selected] = SDS[sizes]
        # The site says that `_miss` is B shocks plus standard normal noise.
        self._B, expected = self._in_shocks(np.asarray(site.U))
        self._miss = np.asarray(site.c) - expected
        self._S = self._B @ self._B.T
        np.fill_diagonal(self._S, 1 + np.diag(self._S) * (1 + _ROUNDING))

    def _in_shocks(self, U: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """B and b for which U w = B shocks + b, by running the states' recursion backward."""
        prior, channels = self.prior, self.model.channels
        of_fixed, of_channels = np.split(U, [len(prior.fixed_mean)], axis=1)
        of_states = of_channels.reshape(len(U), *channels.shape[:2]).swapaxes(0, 1) @ channels
        of_earlier = np.zeros(of_states.shape[1:])
        for t in reversed(range(len(of_states))):
            of_states[t] += of_earlier
            of_earlier = of_states[t] @ prior.G[t]
        of_steps = (of_states @ prior.W_root).swapaxes(0, 1).reshape(len(U), channels[:, :1].size)
        B = np.c_[
            of_fixed @ prior.fixed_root * self._factors, of_earlier @ prior.first_root, of_steps
        ]
        return B, of_fixed @ prior.fixed_mean + of_earlier @ prior.first_mean

    @functools.cached_property
    def log_density(self) -> float:
        """Of the parameters under the site, up to a constant."""
        # With this border, the last row of the root holds the whitened miss.
        miss = self._miss
        bordered = np.block([[self._S, miss[:, None]], [miss, 2 * miss @ miss + 1]])
        try:
            root = np.linalg.cholesky(bordered)
        except np.linalg.LinAlgError:
            return -np.inf
        log_evidence = -np.log(np.diag(root)[:-1]).sum() - root[-1, :-1] @ root[-1, :-1] / 2
        return float(log_evidence + self.model.log_prior(self.params))

    @functools.cached_property
    def _mean_and_gain(self) -> tuple[np.ndarray, np.ndarray]:
        """The shocks' mean, and the K for which I − K B is a root of their covariance.

        That root is Andrews' (1968). It needs no matrix with a row and a column for each shock.
        """
        L = np.linalg.cholesky(self._S)
        mean = self._B.T @ np.linalg.solve(self._S, self._miss)
        return mean, np.linalg.solve(L @ L.T + L, self._B).T

    @functools.cached_property
    def whitening(self) -> SharedWhitening:
        """For a trajectory."""
        mean, gain = self._mean_and_gain
        B, b = self._in_shocks(np.eye(len(self._miss)))
        return SharedWhitening(b + B @ mean, B - B @ gain @ self._B, self.site)

    def coefficients(self, e: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The fixed ones (K,) and the states (T, p)."""
        prior = self.prior
        mean, gain = self._mean_and_gain
        shocks = mean + e - gain @ (self._B @ e)
        fixed, first, steps = np.split(
            shocks, np.cumsum([len(self._factors), len(prior.first_mean)])
        )
        state = prior.first_mean + prior.first_root @ first
        states = (prior.W_root @ steps.reshape(*prior.G.shape[:2], 1))[..., 0]
        for t, G in enumerate(prior.G):
            states[t] += G @ state
            state = states[t]
        return prior.fixed_mean + prior.fixed_root @ (self._factors * fixed), states

    def with_site(self, site: SharedSite) -> "SharedLaw":
        """At the same parameters."""
        return SharedLaw(self.model, site, self.params, self.sizes)

    def moved(self, random: np.random.Generator, widths: np.ndarray) -> "SharedLaw":
        """After an update of each parameter by at most its width, and of the sizes.

        Their order is random, so the whole is reversible.
        """
        law = self
        for i in random.permutation(len(self.params) + bool(len(self.sizes))).tolist():
            law = (
                law._sliced(random, i, widths[i]) if i < len(self.params) else law._resized(random)
            )
        return law

    def _sliced(self, random: np.random.Generator, i: int, width: float) -> "SharedLaw":
        """Neal's (2003) slice sampler for one parameter, with an interval that only shrinks."""
        level = self.log_density - random.exponential()
        ends = width * (np.array([0.0, 1.0]) - random.random())
        for _ in range(_MOST_SHRINKS):
            change = random.uniform(*ends)
            params = self.params + change * (np.arange(len(self.params)) == i)
            law = SharedLaw(self.model, self.site, params, self.sizes)
            if law.log_density > level:
                return law
            ends[int(change > 0)] = change
        return self

    def _resized(self, random: np.random.Generator) -> "SharedLaw":
        """After a sweep of Gibbs' sampler over the sparse coefficients' sds."""
        selected = self.model.selected
        columns = np.asarray(self.site.U)[:, selected]
        both = columns.T @ np.linalg.solve(self._S, np.c_[self._miss, columns])
        units = np.diag(self.prior.fixed_root)[selected]
        sizes = draw_sizes(random, both[None, :, 0], both[None, :, 1:], units, self.sizes[:, None])
        return SharedLaw(self.model, self.site, self.params, sizes[:, 0])
