import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import sunjax
from sunjax import Binary, Binomial, Categorical, Censored, Continuous, Ordinal
from tests import oracles
from tests.cases import key

Y = np.array([1, 1, 0, np.nan, 1, 0, 1, 1, 0, 0])


def level(outcome, **changes):
    return sunjax.level(0.1).replace(outcome=outcome, **changes)


def test_special_cases_are_the_binary_model():
    choice = level(Categorical(), F=[[0], [1]], V=np.eye(2) / 2)
    expected = sunjax.ep_smoother(level(Binary()), Y)
    for model in level(Ordinal([0])), level(Binomial(1)), choice:
        found = sunjax.ep_smoother(model, Y)
        assert_allclose(found.mean, expected.mean, atol=1e-5)
        assert_allclose(found.log_likelihood, expected.log_likelihood, atol=1e-5)


def between(edges):
    def factor(signal, V, y):
        ends = [-np.inf, np.inf] if np.isnan(y[0]) else edges[int(y[0]) : int(y[0]) + 2]
        return special.ndtr(ends[1] - signal[:, 0]) - special.ndtr(ends[0] - signal[:, 0])

    return factor


@pytest.mark.slow
@pytest.mark.parametrize(
    ("outcome", "y", "edges", "classes"),
    [
        (Ordinal([0, 0.5]), 2 * Y, [0, 0.5], 2 * Y),
        (Ordinal([0, 0.001]), Y, [0, 0.001], Y),
        (Censored(-0.5, 0.5), 7 * (Y - 0.5), [-0.5, 0.5], 2 * Y),
        (Binomial(Y >= 0), np.nan_to_num(Y), [0], Y),
    ],
    ids=["a_class_never_occurs", "a_narrow_class", "all_censored", "zero_trials"],
)
def test_edge_cases_match_quadrature(outcome, y, edges, classes):
    truth = oracles.quadrature(level(outcome), classes, factor=between([-np.inf, *edges, np.inf]))
    estimate = sunjax.log_marginal_likelihood(key(), level(outcome), y)
    assert abs(estimate.value - truth.log_likelihood) < 4 * estimate.stderr < 0.01


@pytest.mark.slow
def test_a_measurement_far_from_zero_is_as_the_centred_one():
    y = np.round(np.random.default_rng(0).normal(size=10) * 64) / 64
    far, near = (
        sunjax.ep_smoother(level(Censored(upper=x + 0.5), offset=x), y + x) for x in (1000.0, 0.0)
    )
    assert_allclose(far.mean, near.mean, atol=1e-4)
    assert_allclose(far.log_likelihood, near.log_likelihood, atol=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Ordinal([0, 1, 0.5]), r"cutpoints\[2\] is 0.5"),
        (lambda: Censored(1, 0), "lower must be below upper"),
        (lambda: Binomial([1, 2.5]), r"trials\[1\] is 2.5"),
        (lambda: sunjax.sun_filter(level(Binomial(1001)), [1]), "1,001.*sample_posterior"),
        (lambda: level(Categorical()), "m ≥ 2"),
        (lambda: level("ordinal"), "outcome must be"),
        (lambda: level((Binary(), Binary())), "2 entries, but m is 1"),
        (lambda: level((Binomial(2), Binary()), F=[[1], [1]], V=np.eye(2) + 1), r"V\[0, 1\] is 1"),
        (lambda: level(Ordinal([0, 1])) + level(Continuous()), "different outcomes"),
        (lambda: sunjax.loo(level(Ordinal([0, 1])), [0, 3]), r"0 to 2.*y\[1\] is 3"),
        (lambda: sunjax.loo(level(Binomial([3, 1])), [2, 2]), r"y\[1\] is 2"),
        (lambda: sunjax.loo(level(Continuous()), [0, np.inf]), r"y\[1\] is inf"),
        (lambda: sunjax.loo(level(Ordinal([0, 1])), pd.Categorical(list("abc"))), "unordered"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
def test_bad_values_under_jit_fail():
    @jax.jit
    def ok(cuts, y):
        return sunjax.ep_smoother(level(Ordinal(cuts)), y).ok

    assert ok(np.array([0.0, 1]), Y)
    assert not ok(np.array([1.0, 0]), Y) and not ok(np.array([0.0, 1]), 3 * Y)


def test_sums_stacks_and_windows_keep_outcomes_and_offsets():
    counts = level(Binomial([1, 2, 3]), offset=[0.1, 0.2, 0.3]) + level(Binary(), offset=1.0)
    both = sunjax.stack_series([counts, level(Ordinal([0, 1]))]).window(1, 3)
    assert both.outcome[1] == Ordinal([0, 1]) and both.outcome[0].trials.tolist() == [2, 3]
    assert_allclose(both.offset, [[1.2, 0], [1.3, 0]], rtol=1e-6)


@pytest.mark.slow
def test_fit_learns_cutpoints_and_the_noise_of_a_measurement():
    def build(x):
        pair = sunjax.shared_factor(sunjax.ar1(0.9, jnp.exp(x[0])), [1, 1])
        outcome = Ordinal([0, jnp.exp(x[1])]), Continuous()
        return pair.replace(V=jnp.diag(jnp.exp(x[2] * np.arange(2))), outcome=outcome)

    truth = np.log([0.2, 0.7, 0.3])
    result = sunjax.fit(key(), build, np.zeros(3), sunjax.simulate(key(1), build(truth), 800).y)
    assert result.ok and (np.abs(result.params - truth) < 3 * result.stderr).all()
    assert (result.stderr < 0.2).all()


def test_scores_of_classes_and_counts():
    found = sunjax.scores([[0.5, 0.3, 0.2], [0.1, 0.1, 0.8], [1, 0, 0]], [1, 2, None])
    assert_allclose(found, [np.log(0.24) / 2, (0.78 + 0.06) / 4, 0.5], rtol=1e-6)
    counts = sunjax.scores([0.8, 0.4], [2, 0], outcome=Binomial([3, 1]))
    assert_allclose(counts, sunjax.scores([0.8, 0.8, 0.8, 0.4], [1, 1, 0, 0]), rtol=1e-6)
