import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import sunjax
from sunjax.learning.maximising import hessian
from sunjax.learning.maximising.maximiser import Point
from tests import cases, oracles
from tests.cases import key

SHAPE = (183, 1, 2)


def test_fit_W_finds_the_quadratures_maximum_and_curvature():
    # From a dry summer to a wet winter. On a series that is mostly one long run, the likelihood's
    # Monte Carlo error would move the maximum by more than is tested here.
    y = cases.series("seattle_rain")[1][180:363]
    for start in 5, 5e-4:
        result = sunjax.fit_W(key(), *cases.pad(cases.walk(183, W=start), y, SHAPE))
        W, h = float(result.params[0]), float(result.params[0]) / 50
        low, best, high = (
            oracles.quadrature(cases.walk(183, W=x), y, limit=12, points=301).log_likelihood
            for x in (W - h, W, W + h)
        )
        stderr = h / np.sqrt(2 * best - low - high)
        assert result.ok and result.converged
        assert abs(high - low) / (2 * h) * stderr < 0.05  # Its distance, in standard errors.
        assert_allclose(result.stderr[0], stderr, rtol=0.05)
        assert abs(result.log_likelihood.value - best) < 4 * result.log_likelihood.stderr
        assert_allclose(result.model.W[0], np.diag(result.params), rtol=1e-5)
        # The path rises as EP's likelihood does from the start to the top, and ends at the truth.
        ends = cases.pad(cases.walk(183, W=start), y, SHAPE), (result.model, y)
        first, last = (sunjax.ep_smoother(*x).log_likelihood for x in ends)
        assert last > first + 1 and abs(result.path[-1] - result.path[0] - (last - first)) < 0.02
        assert abs(result.path[result.num_steps - 1] - best) < 4 * result.log_likelihood.stderr


def test_on_one_long_run_a_fit_falls_short_by_no_more_than_the_likelihoods_error():
    y = np.zeros(183)
    y[[0, 1, 2, 3, 4, 5, 6, 8, 18, 28, 34, 35]] = 1

    def exact(W):
        return oracles.quadrature(cases.walk(183, W=W), y, limit=70, points=601).log_likelihood

    best = max(exact(W) for W in np.linspace(0.4, 0.6, 5))
    for seed in range(3):
        result = sunjax.fit_W(key(seed), *cases.pad(cases.walk(183, W=5), y, SHAPE))
        value, stderr, _ = result.log_likelihood
        reached = exact(float(result.params[0]))
        assert result.ok and abs(value - reached) < 4 * stderr and best - reached < 2 * stderr


@pytest.mark.parametrize("factor", [100, 0.01])
@pytest.mark.parametrize(
    ("name", "W", "best", "digits"),
    [
        ("boat_race", [0.0929], -106.7785, 5e-5),
        ("cac40_97", [0.001, 0.001], -63.82, 5e-3),
        pytest.param("seattle_rain", [0.005, 0.005], -838.1, 5e-2, marks=pytest.mark.slow),
    ],
)
def test_real_series_reach_their_maxima(name, W, best, digits, factor):
    X, y = cases.series(name)
    shape = cases.LONG if name == "seattle_rain" else SHAPE
    result = sunjax.fit_W(key(), *cases.pad(cases.walk(X, W=factor * W[0]), y, shape))
    assert result.ok
    assert abs(result.log_likelihood.value - best) < 4 * result.log_likelihood.stderr + digits
    if name == "boat_race":
        assert_allclose(result.params[0], W[0], rtol=0.01)
    else:
        assert 0 <= result.params.min() < 1e-5 and np.isnan(result.stderr[result.params.argmin()])


@pytest.mark.parametrize("name", ["missing", "one_step", "ones", "vague", "rescaled"])
def test_hard_series_end_cleanly(dtype, name):
    X, y = (x[180:363] for x in cases.series("seattle_rain"))
    y = {"missing": y * np.nan, "one_step": y[:1], "ones": 1 + 0 * y}.get(name, y)
    arrays = cases.walk(X[: len(y)], P0=1e6 if name == "vague" else 3.0)
    A = np.eye(2) * (1e-4 if name == "rescaled" else 1)
    result = sunjax.fit_W(key(), *cases.pad(cases.change_coordinates(arrays, A), y, SHAPE))
    assert result.ok and np.isfinite(result.params).all()
    assert result.log_likelihood.value >= result.path[0] - result.log_likelihood.stderr
    if name == "rescaled":
        plain = sunjax.fit_W(key(), *cases.pad(arrays, y, SHAPE))
        assert_allclose(result.params * 1e8, plain.params, atol=np.nanmin(plain.stderr) / 10)


def two_series(params):
    factor = sunjax.shared_factor(
        sunjax.ar1(jnp.tanh(params["G"]), jnp.exp(params["W"])), [1, -0.7]
    )
    return factor.replace(V=sunjax.correlation_matrix(params["V"]))


@pytest.mark.slow
def test_simulated_data_gives_back_W_G_and_V(dtype):
    truth = {"G": np.arctanh(0.9), "W": np.log(0.2), "V": 0.6}
    y = sunjax.simulate(key(3), two_series(truth), 1500).y
    result = sunjax.fit(key(), two_series, {"G": 0.5, "W": 0.0, "V": 0.0}, y, num_samples=200)
    assert result.ok
    for name, value in truth.items():
        assert abs(result.params[name] - value) < 3 * result.stderr[name] < 1


def one_level(log_W):
    return sunjax.level(jnp.exp(log_W))


@pytest.mark.slow
def test_another_optimizer_agrees_with_the_default_under_vmap():
    ys = jax.vmap(lambda key: sunjax.simulate(key, sunjax.level(0.1, P0=0.1), 80).y)(
        jax.random.split(key(1), 2)
    )
    default = jax.vmap(lambda y: sunjax.fit(key(), one_level, 0.0, y, num_samples=200))(ys)
    for i, y in enumerate(ys):
        result = sunjax.fit(key(), one_level, 0.0, y, optimizer=optax.adam(0.1), num_samples=200)
        assert result.ok and default.ok[i]
        assert_allclose(result.log_likelihood.value, default.log_likelihood.value[i], atol=0.02)


@pytest.mark.slow
def test_an_unfinished_fit_says_so_and_shows_progress(capfd):
    y = np.arange(60) // 10 % 2
    with pytest.warns(sunjax.SunjaxWarning, match="did not converge"):
        result = sunjax.fit(key(), one_level, -5.0, y, max_steps=2, progress=True)
    jax.effects_barrier()
    assert not result.ok and result.num_steps == 2 and np.isfinite(result.params)
    assert capfd.readouterr().err.count("log likelihood") == 2


def test_a_changed_closure_counts_and_equal_calls_compile_once(count_compilations):
    y, scale = cases.series("seattle_rain")[1][180:363], 1.0
    padded = cases.pad(cases.walk(183, W=1.0), y, SHAPE)[0]

    def build(log_W):
        return padded.replace(W=scale * jnp.exp(log_W) * padded.W)

    first = sunjax.fit(key(), build, -3.0, y)
    with count_compilations() as compiled:
        again = sunjax.fit(key(), lambda x: build(x), -3.0, y)
    assert not compiled and again.params == first.params
    scale = 10.0
    assert_allclose(sunjax.fit(key(), build, -3.0, y).params, first.params - np.log(10), atol=0.02)


@cases.quietly
def test_a_changed_derivative_rule_counts():
    y, same = cases.series("seattle_rain")[1][180:363], jax.custom_jvp(lambda x: x)
    padded = cases.pad(cases.walk(183, W=1.0), y, SHAPE)[0]

    def fitted(factor):
        same.defjvps(lambda tangent, *_: factor * tangent)
        return sunjax.fit(key(), lambda x: padded.replace(W=jnp.exp(same(x)) * padded.W), -6.0, y)

    assert fitted(1.0).params > -5
    assert fitted(0.0).params == -6  # Now the likelihood seems flat.


@pytest.mark.slow
def test_an_optimizer_may_hold_a_random_key():
    y, optimizer = cases.series("seattle_rain")[1][180:363], optax.noisy_sgd(0.1, key=0)
    problem = cases.pad(cases.walk(183), y, SHAPE)
    result, default = (sunjax.fit_W(key(), *problem, optimizer=x) for x in (optimizer, None))
    assert result.ok and abs(result.params[0] - default.params[0]) < 0.2 * default.stderr[0]


@pytest.mark.slow
def test_a_prior_moves_the_fit_to_the_posterior_mode():
    y, grid = np.arange(60) % 2, np.linspace(-5.5, -4, 31)  # The likelihood peaks at W = 0.
    logs = [
        oracles.quadrature(cases.walk(60, W=np.exp(x)), y, limit=4).log_likelihood for x in grid
    ]
    mode = np.argmax(logs - (grid + 4) ** 2 / 2)
    result = sunjax.fit(key(), one_level, 0.0, y, log_prior=lambda x: -((x + 4) ** 2) / 2)
    assert result.ok and 0 < mode < 30 and abs(result.params - grid[mode]) < 0.05
    assert_allclose(result.log_likelihood.value, np.interp(result.params, grid, logs), atol=2e-3)


@pytest.mark.slow
def test_ten_thousand_trials_of_a_rat():
    table = np.loadtxt(cases.reference_dir() / "data" / "rat.csv", delimiter=",", skiprows=1)[
        :10_000
    ]
    X = np.column_stack([np.ones(10_000), table[:, 1:3]])
    result = sunjax.fit_W(key(), sunjax.regression(X, W=(2**-4 / 1.6) ** 2, P0=100), table[:, 0])
    assert result.ok and abs(result.log_likelihood.value + 6392.23) < 0.05
    assert (np.abs(result.params - np.array([1.16e-4, 4.0e-6, 2.9e-6])) < 0.1 * result.stderr).all()


@pytest.mark.slow
def test_optax_lbfgs_takes_float32_parameters_while_float64_is_on(float64):
    y = cases.series("seattle_rain")[1][180:240]
    result = sunjax.fit(key(), one_level, np.float32(-2), y, optimizer=optax.lbfgs())
    assert result.ok and result.params.dtype == np.float32
    default = sunjax.fit(key(), one_level, np.float32(-2), y)
    assert_allclose(result.log_likelihood.value, default.log_likelihood.value, atol=0.02)


@pytest.mark.parametrize("n", [100, 10_000, 1_000_000])
def test_the_curvature_in_a_log_variance_takes_two_evaluations_at_any_length(n):
    seen = []

    def log_likelihood(x, hint):  # Of n normal values whose mean square is one.
        seen.append(x)
        value, slope = -n * (x + jnp.exp(-x)).sum() / 2, n * jnp.expm1(-x) / 2
        return Point(x, value, slope, 0 * value, None), hint

    top = log_likelihood(jnp.zeros(1), None)[0]
    found = hessian.measure(log_likelihood, None, top, hessian.unmeasured(top.x), n, True)
    assert len(seen) == 3 and found.interior.all()
    assert_allclose(found.hessian, n / 2, rtol=1e-3)
