"""Each differentiable call, on each kind of model, under the usual orders of transformations.

A rule for a derivative can be right alone and fail inside `vmap`, or for one way of building a
model. Tracing shows that, and compiles nothing.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import sunjax
from tests.cases import key

STEPS, BATCH = 6, 3
X = np.random.default_rng(0).normal(size=(STEPS, 5))
TIMES = np.cumsum([1, 0.5, 2, 0, 1, 3])


def joined(x):
    return sunjax.level(0.01) + sunjax.ar1(x, 0.05)


def measured(x):
    when = {"times": TIMES, "since": 0}
    pieces = sunjax.ar1(x, 0.1, **when) + sunjax.seasonal(4, W=x / 10, **when)
    return pieces.replace(outcome=sunjax.Continuous(), V=x)


def counts(x):
    pieces = sunjax.level(x / 10) + sunjax.regression(X, W=0.0, P0=x)
    return pieces.replace(outcome=sunjax.NegativeBinomial(x), state_offset=x / 10)


def factors(x):
    return sunjax.shared_factor(joined(x), x * np.linspace(-1, 1, 6))


def correlated(x):
    return sunjax.stack_series([sunjax.ar1(x, 0.1)] * 2, V=sunjax.correlation_matrix(x))


def by_hand(x):
    G = x * np.array([[1, 0.2], [-0.1, 0.9]])
    outcome = sunjax.StudentT(4, x), sunjax.Ordinal([0, 1.0])
    return sunjax.DynamicProbit(X[:2, :2], G, x / 5, 1, x, 1, outcome=outcome)


def by_ep(model, y):
    result = sunjax.ep_smoother(model, y)
    return result.log_likelihood + result.mean.sum() + result.cov.sum()


def by_ep_likelihood(model, y):
    return sunjax.ep_likelihood(model, y).value


def by_paths(model, y):
    return sunjax.log_marginal_likelihood(key(), model, y, 20).value


def by_filter(model, y):
    return sunjax.run_filter(key(), model, y, sunjax.EKF()).log_likelihood


def by_forecast(model, y):
    path = sunjax.simulate(key(), model, STEPS)
    return (sunjax.forecast(key(), model, path.states, STEPS).states * y.sum()).mean()


def by_closed_form(model, y):
    return sunjax.sun_filter(model, y).observation_log_prob(1).sum()


MODELS = [joined, measured, counts, factors, correlated, by_hand]
CALLS = [by_ep, by_ep_likelihood, by_paths, by_filter, by_forecast]
PAIRS = [*itertools.product(CALLS, MODELS), (by_closed_form, joined), (by_closed_form, correlated)]


def total(f, in_axes):
    return lambda x, y: jax.vmap(f, in_axes)(x, y).sum()


def scanned(f):
    return lambda x, y: lax.scan(lambda _, y: (None, f(x, y)), None, y)[1].sum()


def in_parameters(derivative, f):
    """For a batch of parameters and one series."""
    return lambda x, y: derivative(total(f, (0, None)))(jnp.full(BATCH, x), y[0]).mean()


# Each takes f(x, one series), and gives the slope in x of its sum over a batch of series.
OVER_SERIES = {
    "grad of vmap": lambda f: jax.grad(total(f, (None, 0))),
    "jacfwd of vmap": lambda f: jax.jacfwd(total(f, (None, 0))),
    "vmap of grad": lambda f: total(jax.grad(f), (None, 0)),
    "grad of jit of vmap": lambda f: jax.grad(jax.jit(total(f, (None, 0)))),
    "grad of vmap of checkpoint": lambda f: jax.grad(total(jax.checkpoint(f), (None, 0))),
    "grad of scan": lambda f: jax.grad(scanned(f)),
    "scan of grad": lambda f: scanned(jax.grad(f)),
}
ORDERS = OVER_SERIES | {"grad of vmap over parameters": lambda f: in_parameters(jax.grad, f)}


def function_and_data(call, build):
    shape = BATCH, STEPS, build(0.8).num_series
    y = np.random.default_rng(1).integers(0, 2, shape).astype(np.float32)
    return lambda x, y: call(build(x), y), y


def name(part):
    return getattr(part, "__name__", part)


@pytest.mark.parametrize(
    ("call", "build"),
    [pytest.param(*pair, marks=[pytest.mark.slow] * (pair != PAIRS[0])) for pair in PAIRS],
    ids=name,
)
def test_a_gradient_of_a_batch_and_one_more_order_trace(call, build):
    """The other orders take turns, so that each meets nearly every call and every model."""
    first, *others = ORDERS.values()
    turn = CALLS.index(call) if call in CALLS else 0
    f, y = function_and_data(call, build)
    for order in first, others[(2 * turn + MODELS.index(build)) % len(others)]:
        assert jax.eval_shape(order(f), 0.8, y).shape == ()


@pytest.mark.slow
@pytest.mark.parametrize(("call", "build"), PAIRS, ids=name)
def test_every_order_traces(call, build):
    f, y = function_and_data(call, build)
    for order in ORDERS.values():
        assert jax.eval_shape(order(f), 0.8, y).shape == ()


def seeded_sample(count):
    every = [(*pair, order) for pair in PAIRS for order in OVER_SERIES]
    return [every[i] for i in np.random.default_rng(0).choice(len(every), count, replace=False)]


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize(("call", "build", "order"), seeded_sample(3), ids=name)
def test_a_sample_of_the_orders_matches_a_loop(call, build, order):
    f, y = function_and_data(call, build)
    slope = jax.jit(jax.grad(f))
    expected = sum(slope(0.8, series) for series in y)
    assert np.isfinite(expected)
    assert_allclose(jax.jit(OVER_SERIES[order](f))(0.8, y), expected, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_the_gradient_of_a_batch_in_a_joined_G_is_that_of_an_earlier_release():
    def log_likelihood(x, y):
        return sunjax.ep_smoother(joined(x), y).log_likelihood

    slope = jax.grad(total(log_likelihood, (None, 0)))(0.8, np.ones((3, 20)))
    assert_allclose(slope, -0.1196, atol=1e-4)


def test_the_calls_without_a_model_trace_in_every_order():
    def of_a_box(x, y):
        return sunjax.log_box_probability(key(), y[:2, 0], joined(x).P0, -1.0, 1.0, 20).value

    def of_games(x, y):
        first, second = np.arange(STEPS) % 3, (np.arange(STEPS) + 1) % 3
        return sunjax.smooth_skills(first, second, y[:, 0], TIMES, x, 1.0).log_likelihood

    y = function_and_data(by_ep, joined)[1]
    for f, order in itertools.product([of_a_box, of_games], ORDERS.values()):
        assert jax.eval_shape(order(f), 0.8, y).shape == ()


SAMPLERS = {
    "box": lambda x, y: sunjax.truncated_normal(key(), x * np.ones(2), x * np.eye(2), 0, np.inf, 8),
    "sun": lambda x, y: sunjax.sun_smoother(joined(x), y).joint().sample(key(), 8),
    "exact": lambda x, y: sunjax.sample_smoothing(key(), joined(x), y, 8),
    "posterior": lambda x, y: sunjax.sample_posterior(key(), joined(x), y, 8),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SAMPLERS)
def test_draws_by_rejection_are_constants_and_have_no_partial_slope(name):
    def mean_square(x):
        return (SAMPLERS[name](x, np.ones(STEPS)).samples ** 2).mean()

    assert jax.jit(jax.grad(mean_square))(0.8) == 0
