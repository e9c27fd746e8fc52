"""Independent answers, from NumPy and SciPy alone. Nothing here imports sunjax."""

import functools
from types import SimpleNamespace

import numpy as np
from scipy import linalg, special, stats


def matrices(model, n):
    """F, G, W and V in float64, over the first n steps."""
    arrays = (np.asarray(x, float) for x in (model.F, model.G, model.W, model.V))
    return [x[:n] if x.ndim == 3 else np.broadcast_to(x, (n, *x.shape)) for x in arrays]


def sign_probability(signal, V, y):
    """P(y | signal (points, m)), for m = 1 or a V that is diagonal plus rank one, with m = 3."""
    seen, sign = ~np.isnan(y), 2 * y - 1
    if len(V) == 1:
        return special.ndtr(sign * signal / np.sqrt(V[0]))[:, seen].prod(1)
    first = np.sqrt(V[0, 1] * V[0, 2] / V[1, 2])
    loading = np.array([first, V[0, 1] / first, V[0, 2] / first])
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    given = (signal + nodes[:, None, None] * loading) / np.sqrt(np.diag(V) - loading**2)
    return weights @ special.ndtr(sign * given)[..., seen].prod(-1) / weights.sum()


def quadrature(model, y, *, limit=10.0, points=201, factor=None):
    """The forward-backward algorithm on a grid over one or two states.

    `factor(signal, V, y)` is the probability of a step's y, by default of its signs.
    """
    y = np.asarray(y, float).reshape(len(y), -1)
    n, a0, P0 = len(y), np.asarray(model.a0, float), np.asarray(model.P0, float)
    F, G, W, V = matrices(model, n)
    p, axis = len(a0), np.linspace(-limit, limit, points)
    width = axis[1] - axis[0]
    grid = np.stack(np.meshgrid(*[axis] * p, indexing="ij"), -1).reshape(-1, p)

    @functools.cache
    def random_walk(variance):
        density = stats.norm.pdf(axis - axis[0], scale=variance**0.5) * width
        return linalg.toeplitz(np.where(density > 1e-100, density, 0))  # Subnormals are slow.

    def move(mass, t, backward=False):
        if (G[t] == np.eye(p)).all() and (W[t] == W[t, 0, 0] * np.eye(p)).all():
            kernel = random_walk(W[t, 0, 0])
            return kernel @ mass if p == 1 else (kernel @ mass.reshape(points, -1) @ kernel).ravel()
        white = np.linalg.inv(np.linalg.cholesky(W[t]))
        to, start = grid @ white.T, grid @ (white @ G[t]).T
        kernel = np.exp(to @ start.T - (to**2).sum(1)[:, None] / 2 - (start**2).sum(1) / 2)
        scale = np.linalg.det(white) * (width / np.sqrt(2 * np.pi)) ** p
        return scale * (mass @ kernel if backward else kernel @ mass)

    first = stats.multivariate_normal(G[0] @ a0, G[0] @ P0 @ G[0].T + W[0])
    filtered, factors, evidence, prob = [], [], np.empty(n), np.empty(F.shape[:2])
    for t in range(n):
        mass = move(filtered[-1], t) if t else first.pdf(grid) * width**p
        prob[t] = mass @ special.ndtr(grid @ F[t].T / np.sqrt(np.diag(V[t])))
        factors.append((factor or sign_probability)(grid @ F[t].T, V[t], y[t]))
        evidence[t] = mass @ factors[t]
        filtered.append(mass * factors[t] / evidence[t])
    smoothed, message = [filtered[-1]], np.ones(len(grid))
    for t in range(n - 1, 0, -1):
        message = move(message * factors[t], t, backward=True) / evidence[t]
        smoothed.append(filtered[t - 1] * message)

    def moments(masses):
        mean = masses @ grid
        return mean, np.sqrt(masses @ grid**2 - mean**2)

    filtered = np.array(filtered)
    cubes = filtered.reshape(n, *[points] * p)
    answer = SimpleNamespace(log_likelihood=np.log(evidence).sum(), predictive_prob=prob, axis=axis)
    answer.cumulative_log_likelihood = np.log(evidence).cumsum()
    answer.filter_marginals = (
        cubes[:, None] if p == 1 else np.stack([cubes.sum(2), cubes.sum(1)], 1)
    )
    answer.filter_mean, answer.filter_sd = moments(filtered)
    answer.smooth_masses = np.array(smoothed[::-1])
    answer.smooth_mean, answer.smooth_sd = moments(answer.smooth_masses)
    return answer


def kalman(model, y):
    """The filtering and smoothing moments and the log likelihood, if y (n, m) is z itself."""
    a, P, total, forward = np.asarray(model.a0, float), np.asarray(model.P0, float), 0.0, []
    for F, G, W, V, z in zip(*matrices(model, len(y)), y, strict=True):
        predicted = a, P = G @ a, G @ P @ G.T + W
        if (seen := ~np.isnan(z)).any():
            F, S = F[seen], (F @ P @ F.T + V)[seen][:, seen]
            total += stats.multivariate_normal(F @ a, S).logpdf(z[seen])
            gain = P @ F.T @ np.linalg.inv(S)
            a, P = a + gain @ (z[seen] - F @ a), P - gain @ S @ gain.T
        forward.append((a, P, G, *predicted))
    backward = [forward[-1][:2]]
    for (a, P, *_), (_, _, G, ahead, cov) in zip(forward[-2::-1], forward[:0:-1], strict=True):
        gain, (mean, later) = P @ G.T @ np.linalg.inv(cov), backward[-1]
        backward.append((a + gain @ (mean - ahead), P + gain @ (later - cov) @ gain.T))
    stacked = [np.array([x[i] for x in each]) for each in (forward, backward[::-1]) for i in (0, 1)]
    return *stacked, total


def brute_force(model, y, proposals, seed=0):
    """The states (kept, n, p) of the prior's paths that give y, and the share that did."""
    y = np.asarray(y, float).reshape(len(y), -1)
    random = np.random.default_rng(seed)

    def noise(cov, count):
        return random.multivariate_normal(np.zeros(len(cov)), cov, count, check_valid="ignore")

    paths = (np.asarray(model.a0) + noise(np.asarray(model.P0, float), proposals))[:, None]
    for F, G, W, V, seen in zip(*matrices(model, len(y)), y, strict=True):
        state = paths[:, -1] @ G.T + noise(W, len(paths))
        outcome = state @ F.T + noise(V, len(paths)) > 0
        keep = ((outcome == seen) | np.isnan(seen)).all(1)
        paths = np.concatenate([paths[keep], state[keep, None]], 1)
    return paths[:, 1:], len(paths) / proposals


def dense_ep(model, y, sweeps=15):
    """The states' means and sds by expectation propagation on one joint Gaussian."""
    y = np.asarray(y, float).reshape(len(y), -1)
    (n, m), p = y.shape, len(model.a0)
    size, seen = p + n * (p + m), np.flatnonzero(~np.isnan(y))
    noise = iter(np.eye(size + 1)[1 + p :].reshape(n, p + m, -1))
    state = np.column_stack([model.a0, np.linalg.cholesky(model.P0), np.zeros((p, size - p))])
    states, zs = [], []  # As affine functions of standard normals, constant first.
    for F, G, W, V, own in zip(*matrices(model, n), noise, strict=True):
        state = G @ state + np.linalg.cholesky(W) @ own[:p]
        states.append(state)
        zs.append(F @ state + np.linalg.cholesky(V) @ own[p:])
    z = ((2 * y - 1).reshape(-1, 1) * np.concatenate(zs))[seen]
    offset, A, (tau, nu) = z[:, 0], z[:, 1:], np.zeros((2, len(z)))

    def posterior():
        cov = np.linalg.inv(np.eye(size) + A.T * tau @ A)
        return cov @ A.T @ (nu - tau * offset), cov

    for i in np.tile(np.arange(len(z)), sweeps):
        tau[i] = nu[i] = 0
        mean, cov = posterior()
        centre, variance = offset[i] + A[i] @ mean, A[i] @ cov @ A[i]
        cut = stats.truncnorm.stats(-centre / variance**0.5, np.inf, centre, variance**0.5)
        tau[i], nu[i] = 1 / cut[1] - 1 / variance, cut[0] / cut[1] - centre / variance
    (mean, cov), states = posterior(), np.array(states)
    loading = states[..., 1:]
    return states[..., 0] + loading @ mean, np.sqrt((loading @ cov * loading).sum(-1))


def prior_moments(model, n):
    """The mean (n, p) and covariance (n, p, p) of the states before any data."""
    mean, cov, moments = np.asarray(model.a0, float), np.asarray(model.P0, float), []
    for _, G, W, _ in zip(*matrices(model, n), strict=True):
        mean, cov = G @ mean, G @ cov @ G.T + W
        moments.append((mean, cov))
    return map(np.array, zip(*moments, strict=True))


def uniformity(ranks, bins=5):
    """The p-value of a chi-square test that ranks, scaled to [0, 1), are uniform."""
    return stats.chisquare(np.histogram(ranks, bins, (0, 1))[0]).pvalue


def rate_by_plain_sweeps(first, second, y, times, W, P0, cutpoints, offset, tolerance=1e-9):
    """The means and sds (n, 2) of skills, by EP's parallel sweeps until nothing moves."""
    who, when = np.c_[first, second].ravel(), np.repeat(np.asarray(times, float), 2)
    order = np.lexsort((when, who))
    begins = np.r_[True, who[order][1:] != who[order][:-1]]
    rank = np.arange(len(who)) - np.flatnonzero(begins)[np.cumsum(begins) - 1]
    # Everyone's k-th game at once, with the game before it.
    rounds = [
        (order[at], order[at - 1]) for k in range(1, rank.max() + 1) for at in np.nonzero(rank == k)
    ]
    edges, grade = np.r_[-1e3, cutpoints, 1e3], np.nan_to_num(y).astype(int)
    sites, sign, old = np.zeros((2, len(who))), np.array([1, -1]), 0
    while True:
        forward, backward = np.zeros((2, 2, len(who)))
        forward[0] = 1 / P0
        for later, earlier in rounds:
            law = forward[:, earlier] + sites[:, earlier]
            forward[:, later] = law / (1 + law[0] * W * (when[later] - when[earlier]))
        for later, earlier in rounds[::-1]:
            law = backward[:, later] + sites[:, later]
            backward[:, earlier] = law / (1 + law[0] * W * (when[later] - when[earlier]))
        precision, slope = (forward + backward).reshape(2, -1, 2)
        mean, variance = slope / precision, 1 / precision
        sd = np.sqrt(1 + variance.sum(1))
        low, high = ((edges[grade + i] - offset - mean @ sign) / sd for i in (0, 1))
        mass = np.where(
            low > 0,
            special.ndtr(-low) - special.ndtr(-high),
            special.ndtr(high) - special.ndtr(low),
        )
        at_low, at_high = (
            np.exp(-x * x / 2) / (2 * np.pi) ** 0.5 / mass * ~np.isnan(y) for x in (low, high)
        )
        shrink = (at_low - at_high) ** 2 + high * at_high - low * at_low
        mean = mean + variance * sign * ((at_low - at_high) / sd)[:, None]
        variance = variance * (1 - variance * (shrink / sd**2)[:, None])
        if np.abs(mean - old).max() < tolerance:
            return mean, np.sqrt(variance)
        target = np.stack([1 / variance - precision, mean / variance - slope]).reshape(2, -1)
        sites, old = 0.1 * sites + 0.9 * target, mean
