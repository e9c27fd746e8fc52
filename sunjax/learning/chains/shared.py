"""What the units share: fixed coefficients, and states that drift.

The likelihood sees them as Q coefficients w: the K fixed ones, and then each time's *channels*,
which are sums of its states. Under the prior, w is linear in standard normals, the *shocks*. There
is one for each fixed coefficient, one for each first state, and one for each state at each time.

A Gaussian site exp(−|U w − c|² / 2) stands for the likelihood of w. Given the shared parameters,
U w = B shocks + b. So the site is a regression on the shocks,

    c − b = B shocks + standard normal noise,    whose covariance is S = I + B B'.

Under the prior and the site the shocks are then normal, and are written as their mean plus a root
times e. The trajectories move e.

The shared parameters move by slice sampling under the site alone, which takes no pass over the
data. The chain keeps e, and accepts that move by how the true likelihood differs from the site
(Christen and Fox, 2005). All of this is NumPy.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sunjax.inputs.types import Numbers
from sunjax.learning.chains.spike_and_slab import SDS, draw_sizes

_ROUNDING = 1e-13  # Relative, in a matrix of sums of squares.
_MOST_SHRINKS = 12  # Of a slice's interval. Each halves it, on average.
_DIFFERENCE = 0.15  # In a parameter, for a curvature. It is about a posterior's usual sd.


class SharedPrior(NamedTuple):
    """The prior of K fixed coefficients, and of p states at T times, given the shared parameters.

    A root R stands for the covariance R R'.
    """

    fixed_mean: np.ndarray  # (K,)
    fixed_root: np.ndarray  # (K, K)
    first_mean: np.ndarray  # (p,) Of the states before the first time.
    first_root: np.ndarray  # (p, p)
    G: np.ndarray  # (T, p, p)
    W_root: np.ndarray  # (T, p, p)


class SharedModel(NamedTuple):
    """The shared parameters, which are unconstrained numbers, and the prior of w that they give."""

    prior_at: Callable[[np.ndarray], SharedPrior]
    log_prior: Callable[[np.ndarray], np.ndarray]  # Of the parameters themselves.
    start: np.ndarray  # A value of them that this allows.
    channels: np.ndarray  # (T, channels, p) From each time's states to its part of w.
    selected: np.ndarray  # The positions of the fixed coefficients that have a spike and slab.


class SharedSite(NamedTuple):
    """exp(−|U w − c|² / 2), which stands for the likelihood of w."""

    U: Numbers  # (Q, Q)
    c: Numbers  # (Q,)

    @classmethod
    def of(cls, squares: np.ndarray, origin: np.ndarray) -> "SharedSite":
        """The site whose sum of squares is this quadratic form (Q + 1, Q + 1) in (w − origin, 1).

        The data may say nothing along some directions of w. U has a row of zeros for each.
        """
        # With a diagonal of ones, one threshold tells rounding in any units.
        diagonal = np.diag(squares)[:-1]
        scales = np.sqrt(np.where(diagonal > 0, diagonal, 1))
        correlations = np.nan_to_num(squares[:-1, :-1] / scales / scales[:, None])
        eigenvalues, eigenvectors = np.linalg.eigh(correlations)
        is_seen = eigenvalues > _ROUNDING
        lengths = np.sqrt(np.where(is_seen, eigenvalues, 1))[:, None]
        seen_axes = eigenvectors.T * is_seen[:, None]

        U = lengths * seen_axes * scales
        cross_products = squares[:-1, -1] / scales
        residual_at_origin = (seen_axes / lengths) @ cross_products
        return cls(U=U, c=U @ origin - residual_at_origin)


# For units that share nothing, whose w is empty.
_EMPTY_PRIOR = SharedPrior(
    fixed_mean=np.zeros(0),
    fixed_root=np.eye(0),
    first_mean=np.zeros(0),
    first_root=np.eye(0),
    G=np.zeros((1, 0, 0)),
    W_root=np.zeros((1, 0, 0)),
)
NOTHING_SHARED = SharedModel(
    prior_at=lambda _: _EMPTY_PRIOR,
    log_prior=lambda _: np.zeros(()),
    start=np.zeros(0),
    channels=np.zeros((1, 0, 0)),
    selected=np.zeros(0, int),
)
NO_SITE = SharedSite(U=np.eye(0), c=np.zeros(0))


class SharedWhitening(NamedTuple):
    """w is mean + root @ e. Under the prior and the site, e is standard normal."""

    mean: Numbers  # (Q,)
    root: Numbers  # (Q, shocks)
    site: SharedSite


class SharedLaw:
    """The prior of w times the site, at one value of the shared parameters. It never changes."""

    def __init__(
        self, model: SharedModel, site: SharedSite, params: np.ndarray, sizes: np.ndarray
    ) -> None:
        """`sizes` has the position in `SDS` of the sd of each coefficient that is selected."""
        self.model = model
        self.site = site
        self.params = params
        self.sizes = sizes
        self.prior = model.prior_at(params)
        self._sd_factors = np.ones(len(self.prior.fixed_mean))  # (K,) They multiply its shocks.
        self._sd_factors[model.selected] = SDS[sizes]

        self._B, b = self._in_shocks(np.asarray(site.U))
        self._residual = np.asarray(site.c) - b
        self._S = self._B @ self._B.T
        # Beside a huge B B', rounding could swamp the I and leave S without a root.
        np.fill_diagonal(self._S, 1 + np.diag(self._S) * (1 + _ROUNDING))

    def with_site(self, site: SharedSite) -> "SharedLaw":
        """The law under another site, at the same parameters."""
        return SharedLaw(self.model, site, self.params, self.sizes)

    def _in_shocks(self, U: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The B and b for which U w = B shocks + b, for any U (rows, Q)."""
        prior = self.prior
        num_rows = len(U)
        num_times, num_channels, p = self.model.channels.shape
        on_fixed, on_channels = np.split(U, [len(prior.fixed_mean)], axis=1)
        by_time = on_channels.reshape(num_rows, num_times, num_channels).swapaxes(0, 1)
        on_states = by_time @ self.model.channels  # (T, rows, p)

        # A state also acts through all later ones, which the recursion adds up from the end.
        on_earlier = np.zeros((num_rows, p))
        for t in reversed(range(num_times)):
            on_states[t] += on_earlier
            on_earlier = on_states[t] @ prior.G[t]
        on_first = on_earlier

        on_fixed_shocks = (on_fixed @ prior.fixed_root) * self._sd_factors
        on_first_shocks = on_first @ prior.first_root
        on_later_shocks = (on_states @ prior.W_root).swapaxes(0, 1).reshape(num_rows, num_times * p)
        B = np.concatenate([on_fixed_shocks, on_first_shocks, on_later_shocks], axis=1)
        b = on_fixed @ prior.fixed_mean + on_first @ prior.first_mean
        return B, b

    # The law of w, given the parameters.

    @functools.cached_property
    def _mean_and_gain(self) -> tuple[np.ndarray, np.ndarray]:
        """The shocks' mean, and the gain for which I − gain B is a root of their covariance.

        That root is Andrews' (1968). It needs no matrix with a row and a column for each shock.
        """
        L = np.linalg.cholesky(self._S)
        mean = self._B.T @ np.linalg.solve(self._S, self._residual)
        gain = np.linalg.solve(L @ L.T + L, self._B).T
        return mean, gain

    @functools.cached_property
    def whitening(self) -> SharedWhitening:
        """w as a function of e, as a trajectory takes it."""
        mean_of_shocks, gain = self._mean_and_gain
        prior_root, prior_mean = self._in_shocks(np.eye(len(self._residual)))
        return SharedWhitening(
            mean=prior_mean + prior_root @ mean_of_shocks,
            root=prior_root - prior_root @ gain @ self._B,
            site=self.site,
        )

    def coefficients(self, e: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The fixed coefficients (K,) and the states (T, p) that this e stands for."""
        prior = self.prior
        K = len(prior.fixed_mean)
        num_times, p, _ = prior.G.shape
        mean_of_shocks, gain = self._mean_and_gain
        shocks = mean_of_shocks + e - gain @ (self._B @ e)
        fixed_shocks, first_shocks, later_shocks = np.split(shocks, [K, K + p])

        fixed = prior.fixed_mean + prior.fixed_root @ (self._sd_factors * fixed_shocks)
        noise = (prior.W_root @ later_shocks.reshape(num_times, p, 1))[..., 0]
        state = prior.first_mean + prior.first_root @ first_shocks
        states = np.empty((num_times, p))
        for t in range(num_times):
            state = prior.G[t] @ state + noise[t]
            states[t] = state
        return fixed, states

    # The moves of the parameters.

    @functools.cached_property
    def log_density(self) -> float:
        """The parameters' log posterior under the site, with w integrated out, up to a constant."""
        # With this border, the last row of the root holds the whitened residual. The corner only
        # has to be large enough to keep the whole positive definite.
        residual = self._residual
        corner = 2 * residual @ residual + 1
        bordered = np.block([[self._S, residual[:, None]], [residual, corner]])
        try:
            root = np.linalg.cholesky(bordered)
        except np.linalg.LinAlgError:
            return -np.inf
        log_diagonal = np.log(np.diag(root)[:-1])
        whitened = root[-1, :-1]
        log_evidence = -log_diagonal.sum() - whitened @ whitened / 2
        return float(log_evidence + self.model.log_prior(self.params))

    def principal_axes(self) -> np.ndarray:
        """The axes (d, d), as columns, along which `log_density` has no cross curvature here.

        Parameters can lie on a ridge, as an ar1's persistence and sd do. Moves of one at a time
        would then be short.
        """
        d = len(self.params)
        steps = _DIFFERENCE * np.eye(d)

        def fall(step: np.ndarray) -> float:
            """step' curvature step, by a second difference."""
            either_side = self._shifted(step).log_density + self._shifted(-step).log_density
            return 2 * self.log_density - either_side

        if d < 2:
            return np.eye(d)
        curvature = np.diag([fall(step) for step in steps])
        for i, j in itertools.combinations(range(d), 2):
            cross = (fall(steps[i] + steps[j]) - curvature[i, i] - curvature[j, j]) / 2
            curvature[i, j] = curvature[j, i] = cross
        if not np.isfinite(curvature).all():  # The parameters are at an edge of their prior.
            return np.eye(d)
        return np.linalg.eigh(curvature).eigenvectors

    def _shifted(self, change: np.ndarray) -> "SharedLaw":
        """The law after this change in the parameters."""
        return SharedLaw(self.model, self.site, self.params + change, self.sizes)

    def moved(self, random: np.random.Generator, spans: np.ndarray) -> "SharedLaw":
        """The law after an update along each column of `spans` (d, d), and one of the sizes.

        Their order is random, so the whole is reversible. If nothing moved, this is the law itself.
        """
        num_params = len(self.params)
        num_updates = num_params + 1 if len(self.sizes) > 0 else num_params
        law = self
        for i in random.permutation(num_updates).tolist():
            law = law._sliced(random, spans[:, i]) if i < num_params else law._resized(random)
        return law

    def _sliced(self, random: np.random.Generator, span: np.ndarray) -> "SharedLaw":
        """Neal's (2003) slice sampler, with an interval that starts as `span` and only shrinks."""
        level = self.log_density - random.exponential()
        lowest = -random.random()
        highest = lowest + 1
        for _ in range(_MOST_SHRINKS):
            share = random.uniform(lowest, highest)
            law = self._shifted(share * span)
            if law.log_density > level:
                return law
            if share > 0:
                highest = share
            else:
                lowest = share
        return self

    def _resized(self, random: np.random.Generator) -> "SharedLaw":
        """The law after a sweep of Gibbs' sampler over the sds of the selected coefficients."""
        selected = self.model.selected
        columns = np.asarray(self.site.U)[:, selected]
        solved = np.linalg.solve(self._S, np.column_stack([self._residual, columns]))
        products = (columns.T @ solved)[None]  # For a batch of one chain.
        sizes = draw_sizes(
            random,
            slopes=products[:, :, 0],
            curvatures=products[:, :, 1:],
            plain_sds=np.diag(self.prior.fixed_root)[selected],
            sizes=self.sizes[:, None],
        )
        return SharedLaw(self.model, self.site, self.params, sizes[:, 0])
