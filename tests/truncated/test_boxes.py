import jax
import numpy as np
import pytest
from numpy import inf
from numpy.testing import assert_allclose
from scipy import stats

import sunjax
from tests.cases import key

R, UNIT = 20_000, np.eye(2)
THIN = [[1e6, -1e6 + 0.04], [-1e6 + 0.04, 1e6]]
# mean, cov, lower, upper, log probability, E x1
CASES = {
    "above_5": ([0, 0], UNIT, [5, -inf], [inf, inf], -15.064998, 5.18650397),
    "above_8": ([0, 0], UNIT, [8, -inf], [inf, inf], -35.013437, 8.12136811),
    "above_40": ([0, 0], UNIT, [40, -1e10], [inf, 1e10], -804.608442, 40.024968847),
    "below_1000": ([1000, 0], UNIT, [-inf, -inf], [0, inf], -500007.8267, -0.000999998),
    "narrow": ([0, 0], UNIT, [6, -inf], [6.5, inf], -20.7783266, 6.1377404),
    "opposed": ([-4, -4], [[1, -0.9], [-0.9, 1]], [0, 0], [inf, inf], -168.39471, 0.0247667),
    "box": ([300, 60], [[40000, -1200], [-1200, 300]], [0, 0], [120, 45], -4.5694599, 70.8731),
    "thin": ([-15, 14], THIN, [0, 0], [inf, inf], -18.978391, 0.067085),
}


@jax.jit
def both(*problem):
    draws = sunjax.truncated_normal(key(0), *problem, R)
    return draws, sunjax.log_box_probability(key(1), *problem, R)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.precision
def test_hard_boxes(dtype, name):
    *problem, log_probability, mean = CASES[name]
    problem = [np.array(x, dtype) for x in problem]
    draws, estimate = both(*problem)
    x = np.asarray(draws.samples, float)
    if name == "thin" and dtype == np.float32:
        assert not draws.ok and not estimate.ok and np.isnan(x).all() and np.isnan(estimate.value)
        return
    assert draws.ok and estimate.ok and draws.samples.dtype == dtype
    assert ((x >= problem[2]) & (x <= problem[3])).all()
    assert abs(x[:, 0].mean() - mean) < 4 * x[:, 0].std() / R**0.5
    assert abs(estimate.value - log_probability) < 4 * estimate.stderr + 4e-8 * abs(log_probability)


def test_two_sided_box_matches_brute_force(dtype):
    problem = [np.array(x, dtype) for x in ([0.5, 0], [[1, 1.2], [1.2, 2]], [-1, -0.5], [1, 2.5])]
    x = np.random.default_rng(0).multivariate_normal(*problem[:2], 400_000)
    inside = ((x > problem[2]) & (x < problem[3])).all(1)
    draws, estimate = both(*problem)
    for direction in [1, 0], [0, 1], [1, -1]:
        assert (
            stats.ks_2samp(np.asarray(draws.samples) @ direction, x[inside] @ direction).pvalue
            > 1e-3
        )
    assert abs(estimate.value - np.log(inside.mean())) < 4 / inside.sum() ** 0.5


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sunjax.SunjaxWarning")
@pytest.mark.parametrize("distance", [0, 1])
def test_the_standard_error_covers_rounding_in_thin_laws(distance):
    """Near rank 2, with bounds that the law's plane meets or, at a distance, misses."""
    solved = 0
    for seed in range(40):
        random = np.random.default_rng(seed)
        root = random.normal(size=(5, 2))
        lower = root @ random.normal(size=2) - 0.3 + distance * random.normal(size=5)
        cov = root @ root.T + 5e-5 * np.eye(5)
        problem = [np.float32(x) for x in (np.zeros(5), cov, lower, lower + 1)]
        single = sunjax.log_box_probability(key(0), *problem, 2000)
        with jax.enable_x64(True):
            double = sunjax.log_box_probability(key(1), *map(np.float64, problem), 2000)
        value, stderr, ok = np.array([single, double], float).T
        assert not ok[0] or abs(value[0] - value[1]) < 4.5 * np.hypot(*stderr)
        solved += ok[0]
    assert solved >= 30  # The others are beyond float32, and say so.


@pytest.mark.slow
def test_a_hundred_coordinates_and_a_small_budget(dtype):
    problem = np.zeros(100), (np.eye(100) + 1) / 2, 0, inf
    estimate = sunjax.log_box_probability(key(), *problem, 10_000)
    assert abs(estimate.value + np.log(101)) < 4 * estimate.stderr < 0.04
    # x_i = (e_i − e_0)/√2 with e_0 the least of 101 normals, whose mean is −2.5111.
    x = np.asarray(sunjax.truncated_normal(key(), *problem, 4000).samples).mean(1)
    assert abs(x.mean() - 2.5111 * 1.01 / 2**0.5) < 4 * x.std() / len(x) ** 0.5
    with pytest.warns(sunjax.SunjaxWarning, match="max_proposals"):
        draws = sunjax.truncated_normal(key(), *problem, 4000, max_proposals=5000)
    assert not draws.ok and np.isnan(draws.samples).all()


@pytest.mark.slow
def test_gradient_at_infinite_bounds_matches_the_closed_form(dtype):
    def value(*problem):
        return sunjax.log_box_probability(key(), *problem, 4000).value

    problem = np.zeros(2), np.array([[1, 0.5], [0.5, 1]]), np.zeros(2), np.full(2, inf)
    mean, cov, lower, upper = jax.jit(jax.grad(value, (0, 1, 2, 3)))(*problem)
    # P = 1/4 + arcsin(ρ)/(2π) = 1/3. Each draw's derivative varies by less than 1.
    assert_allclose([mean, -lower], 3 / (8 * np.pi) ** 0.5, atol=4 / 4000**0.5)
    assert_allclose(cov[0, 1] + cov[1, 0], 3 / (2 * np.pi * 0.75**0.5), atol=4 / 4000**0.5)
    assert (upper == 0).all()


@pytest.mark.parametrize("function", [sunjax.truncated_normal, sunjax.log_box_probability])
@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (([0, 0], UNIT, [0, 2], [1, 1]), r"lower must be below upper, but lower\[1\] is 2"),
        (([0, 0], np.eye(3), 0, 1), r"cov has shape \(3, 3\), but must have shape \(2, 2\)"),
        (([0, 0], [[1, 2], [2, 1]], 0, 1), "cov must be a positive semidefinite"),
        (([0, 0], UNIT, [np.nan, 0], 1), "lower must not be NaN"),
    ],
)
def test_bad_problems_are_refused(function, problem, message):
    with pytest.raises(ValueError, match=message):
        function(key(), *problem, 10)


def test_crossed_bounds_under_jit_fail():
    draws, estimate = both(*(np.array(x, "f") for x in ([0, 0], UNIT, [0, 2], [1, 1])))
    assert not draws.ok and not estimate.ok and np.isnan(estimate.value)


def test_a_singular_covariance_gives_the_range_of_three_normals(dtype):
    D = np.array([[1, -1, 0], [1, 0, -1], [0, 1, -1.0]])
    problem = np.zeros(3), D @ D.T, -3.314, 3.314
    estimate = sunjax.log_box_probability(key(), *problem, 20_000)
    assert estimate.ok and abs(estimate.value - np.log(0.94996)) < 4 * estimate.stderr < 0.01
    draws = sunjax.truncated_normal(key(), *problem, 20_000)
    assert draws.ok and np.abs(np.asarray(draws.samples) @ [1, -1, 1]).max() < 1e-5
    free = np.random.default_rng(0).normal(size=(400_000, 3)) @ D.T
    kept = free[(np.abs(free) < 3.314).all(1)]
    assert_allclose(draws.samples.var(0), kept.var(0), rtol=4 * (2 / 20_000) ** 0.5)


@pytest.mark.parametrize("seed", range(4))
def test_low_rank_boxes_match_brute_force(dtype, seed):
    random = np.random.default_rng(seed)
    A = random.normal(size=(3, 1 + seed % 2)) * [[1], [100], [seed < 2]]
    sd = np.linalg.norm(A, axis=1) + 1e-3
    lower, upper = -random.uniform(0.2, 1, 3) * sd, random.uniform(0.2, 2, 3) * sd
    free = random.normal(size=(400_000, A.shape[1])) @ A.T
    count = ((free > lower) & (free < upper)).all(1).sum()
    estimate = sunjax.log_box_probability(key(), np.zeros(3), A @ A.T, lower, upper, 20_000)
    error = np.hypot(estimate.stderr, count**-0.5)
    assert estimate.ok and abs(estimate.value - np.log(count / 400_000)) < 4 * error


def test_a_box_that_misses_the_support_is_reported():
    with pytest.warns(sunjax.SunjaxWarning, match="singular"):
        estimate = sunjax.log_box_probability(
            key(), np.zeros(3), np.ones((3, 3)), [1, -2, -9], [2, -1, 9], 20_000
        )
    assert not estimate.ok


def test_crossed_bounds_are_quoted_as_given():
    with pytest.raises(ValueError, match=r"lower\[1\] is inf and upper\[1\] is 0.1$"):
        sunjax.truncated_normal(key(), np.zeros(2), np.eye(2), [0, np.inf], 0.1, 5)
