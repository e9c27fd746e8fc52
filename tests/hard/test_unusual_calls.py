"""Subclasses, traced arguments and containers that take another path than the usual call."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sunjax
from sunjax.analysis.timeline import continued
from sunjax.frames.reading.rows import read
from sunjax.models.notes import is_independent
from sunjax.ratings.records import read_record
from tests.cases import key, quietly


def test_a_binomial_with_a_law_of_its_own_has_no_closed_form():
    class Tempered(sunjax.Binomial):
        def log_prob(self, y, signal):
            return super().log_prob(y, signal) / 2

    assert sunjax.sun_filter(sunjax.level(0.1).replace(outcome=sunjax.Binomial(3)), [1, 2])
    with pytest.raises(ValueError, match="cannot take a Likelihood"):
        sunjax.sun_filter(sunjax.level(0.1).replace(outcome=Tempered(3)), [1, 2])


def test_spread_draws_reads_categories_as_the_function_does():
    def mean_class(key, model, y, num_samples):
        mean = jnp.mean(jnp.asarray(y.codes, float))
        return sunjax.Estimate(value=mean, stderr=0 * mean, ok=mean == mean)

    y = pd.Categorical([2, 2, 1], categories=[2, 1, 0], ordered=True)
    pooled = sunjax.spread_draws(mean_class, key(), sunjax.level(0.1), y, num_samples=16)
    assert_allclose(pooled.value, 1 / 3, rtol=1e-5)


def test_one_traced_time_need_not_be_whole():
    W = jax.jit(lambda times: sunjax.level(0.1, times=times).W)(np.array([1.5]))
    assert_allclose(W.ravel(), [0.1], rtol=1e-6)


@pytest.mark.slow
def test_the_scale_of_Gamma_does_not_make_a_law_too_skewed():
    law = sunjax.SUN([0.0], [[1.0]], [[0.0]], [0.0], [[1e-6]])
    assert_allclose(law.log_prob([0.5]), stats.norm.logpdf(0.5), rtol=1e-4)


@pytest.mark.slow
@quietly
def test_a_sum_whose_terms_both_set_a_traced_V_fails():
    @jax.jit
    def is_ok(first, second):
        model = sunjax.level(0.1).replace(V=first) + sunjax.level(0.1).replace(V=second)
        return sunjax.ep_likelihood(model, [1, 0, 1]).ok

    assert is_ok(0.8, 1.0) and not is_ok(0.8, 0.5)


def test_a_sum_of_choices_does_not_take_a_correlated_V_for_a_diagonal_one():
    def choice(V):
        return sunjax.DynamicProbit(np.eye(2), 1, 0.1, V, 0, 1, outcome=sunjax.Categorical())

    total = choice([[1, 0.5], [0.5, 1]]) + choice(1)
    assert not is_independent(total.replace(outcome=sunjax.Binary()))


def test_a_date_between_monthly_games_lies_between_them():
    dates = ["2020-01-28", "2020-02-28", "2020-03-28"]
    record = read_record(list("aba"), list("bcc"), dates, "month", None)
    later = record.when(record.read_times("time", ["2020-03-27", "2020-03-28", "2020-03-29"]))
    assert_allclose(later - record.when()[-1], [-1 / 31, 0, 1 / 31], atol=0.005)


def test_mondays_and_thursdays_do_not_go_on_as_working_days():
    days = np.datetime64("2024-01-01") + np.array([0, 3, 7, 10, 14, 17], "m8[D]")
    assert np.diff(continued(days, 4)[-5:]).min() >= np.timedelta64(3, "D")


def test_a_category_of_booleans_is_yes_or_no():
    y = [True, False, True, True]
    _, rows = read("y ~ 1", pd.DataFrame({"y": pd.Categorical(y)}), None, None)
    assert rows.y.tolist() == y
