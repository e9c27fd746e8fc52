"""Laws that hold for every model, checked on random ones with gaps and time-varying matrices."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import sunjax
from tests import cases
from tests.cases import WIDE, key

quick = settings(max_examples=12, derandomize=True, deadline=None, database=None)


@st.composite
def problems(draw, most=WIDE):
    n, m, p = (draw(st.integers(1, size)) for size in most)
    arrays, y = cases.random_model(draw(st.integers(0, 10**6)), n, m, p)
    gaps = draw(st.lists(st.sampled_from([0, 0, 0, 1]), min_size=n * m, max_size=n * m))
    return arrays, np.where(np.reshape(gaps, (n, m)), np.nan, y)


def estimate(arrays, y, seed=0):
    return sunjax.log_marginal_likelihood(key(seed), *cases.pad(arrays, y, WIDE))


def assert_agree(first, second):
    assert abs(first.value - second.value) < 5 * np.hypot(first.stderr, second.stderr)


def assert_same_likelihood(first, second):
    assert_agree(estimate(*first), estimate(*second, seed=1))
    a, b = (sunjax.ep_smoother(*cases.pad(*x, WIDE)).log_likelihood for x in (first, second))
    assert_allclose(a, b, atol=1e-3)


@quick
@given(problems((2, 3, 2)))
def test_the_probabilities_of_all_outcomes_sum_to_one(problem):
    arrays, y = problem
    outcomes = itertools.product([0, 1], repeat=y.size)
    value, stderr, _ = np.array(
        [estimate(arrays, np.reshape(x, y.shape), i) for i, x in enumerate(outcomes)], float
    ).T
    assert abs(np.exp(value).sum() - 1) < 5 * np.linalg.norm(np.exp(value) * stderr) + 1e-6


@quick
@given(problems())
def test_flipping_y_and_the_sign_of_F_changes_nothing(problem):
    arrays, y = problem
    assert (
        estimate(arrays, y).value
        == estimate(cases.plain(**vars(arrays) | {"F": -arrays.F}), 1 - y).value
    )


@quick
@given(problems(), st.randoms())
def test_reordering_the_series_changes_nothing(problem, random):
    arrays, y = problem
    order = random.sample(range(y.shape[1]), y.shape[1])
    changes = {"F": arrays.F[:, order], "V": arrays.V[:, order][:, :, order]}
    assert_same_likelihood(problem, (cases.plain(**vars(arrays) | changes), y[:, order]))


@quick
@given(problems(), st.floats(-3, 3), st.floats(-3, 3))
def test_a_change_of_state_coordinates_changes_nothing(problem, shear, log_scale):
    arrays, y = problem
    A = np.array([[10**log_scale, 0], [shear * 10**log_scale, -1]])[
        : len(arrays.a0), : len(arrays.a0)
    ]
    assert_same_likelihood(problem, (cases.change_coordinates(arrays, A), y))


@quick
@given(problems().filter(lambda problem: len(problem[1]) > 1), st.integers(0, 100))
def test_a_missing_step_equals_a_merged_transition(problem, position):
    (F, G, W, V, a0, P0), y = vars(problem[0]).values(), problem[1].copy()
    t, G, W = position % (len(y) - 1), G.copy(), W.copy()
    y[t] = np.nan
    G[t + 1], W[t + 1] = G[t + 1] @ G[t], G[t + 1] @ W[t] @ G[t + 1].T + W[t + 1]
    *merged, shorter = (np.delete(x, t, 0) for x in (F, G, W, V, y))
    assert_same_likelihood((problem[0], y), (cases.plain(*merged, a0, P0), shorter))


def assert_all_routes_agree(model, y, method):
    sequential = sunjax.log_marginal_likelihood(key(), model, y)
    smooth = sunjax.sun_smoother(model, y)
    assert_agree(
        sequential,
        sunjax.log_box_probability(
            key(), 0 * smooth.gamma, smooth.Gamma, -np.inf, smooth.gamma, 4000
        ),
    )
    filtered = sunjax.run_filter(key(), model, y, method)
    noise = np.sqrt((1 / filtered.ess).sum() + sequential.stderr**2)
    assert abs(filtered.log_likelihood - sequential.value) < 5 * noise


@pytest.mark.parametrize("kind", cases.FILTER_NAMES)
@quick
@given(problems())
def test_all_routes_to_the_likelihood_agree(kind, problem):
    assert_all_routes_agree(*cases.pad(*problem, WIDE), cases.PARTICLE_FILTERS[kind](4096))


@pytest.mark.slow
@settings(quick, max_examples=2)
@given(problems((6, 5, 7)), st.integers(0, 4))
def test_all_routes_agree_at_any_m_p_and_k(problem, k):
    assert_all_routes_agree(cases.build(problem[0]), problem[1], sunjax.Lookahead(4096, k=k))


@pytest.mark.slow
def test_all_routes_agree_where_matrices_go_to_lapack():
    arrays, y = cases.random_model(0, 3, 2, 18)
    model = cases.build(arrays)
    assert_all_routes_agree(model, y, sunjax.Lookahead(4096))
    last = sunjax.sun_filter(model, y).filtering(2)
    draws = sunjax.sample_smoothing(key(), model, y, 2000, num_blocks=2).samples
    cases.assert_moments(draws[:, 2:], np.array([last.mean()]), cases.sds(last.cov())[None], 0.01)
