"""Every public computation, as a function of (key, model, y) that returns arrays."""

import jax
import jax.numpy as jnp

import sunjax


def _filter(method):
    def run(key, model, y):
        state = sunjax.warm_start(method, jnp.stack([model.a0, model.a0 + 1]))
        fresh = sunjax.run_filter(key, model, y, method, num_draws=50)
        return fresh, state, sunjax.scores(fresh.predictive_prob, y)

    return run


def _sun(key, model, y):
    exact = sunjax.sun_filter(model, y)
    law = exact.filtering(1).affine(model.G[0], model.a0)
    part = law.condition([0], model.a0[:1]).marginal([0])
    return (
        law.log_prob(model.a0),
        part.cdf(model.a0[:1]),
        law.mean(),
        law.cov(),
        exact.observation_log_prob(1),
    )


def _box(function):
    return lambda key, model, y: function(key, model.a0, model.P0, model.a0 - 1, model.a0 + 2, 50)


def _summaries(key, model, y):
    path, ep = sunjax.simulate(key, model), sunjax.ep_smoother(model, y)
    ahead = sunjax.forecast(key, model, path.states)
    bands = [sunjax.predictive_bands(key, model, x) for x in (ep, ahead)]
    return path, ahead, ep, bands, sunjax.state_bands(ep)


def _components(key, model, y):
    x = model.P0[0, 0]
    pieces = (
        sunjax.level(x)
        + sunjax.local_trend(x)
        + sunjax.seasonal(7, W=x)
        + sunjax.ar1(1 / (1 + x), x)
    )
    pair = sunjax.stack_series(
        [pieces, sunjax.regression(model.F[:, 0], W=x)], V=sunjax.correlation_matrix(x)
    )
    return pair + sunjax.shared_factor(pieces, model.a0)


def _outcomes(key, model, y):
    kinds = sunjax.Ordinal([0.5, 1.0]), sunjax.Censored(0.0), sunjax.Binomial(2)
    model = model.replace(V=jnp.eye(model.num_series, dtype=model.V.dtype), offset=0.1)
    model = model.replace(outcome=kinds[-model.num_series :])
    ep = sunjax.ep_smoother(model, y)
    return sunjax.run_filter(key, model, y, sunjax.RaoBlackwell(50)), sunjax.signal_bands(model, ep)


def _joint(key, model, y):
    def build(x):
        return model.replace(W=jnp.exp(x) * model.W)

    start = jnp.zeros((), model.W.dtype)
    return sunjax.sample_joint(key, build, start, y, 50, log_prior=lambda x: -x * x)


def _gradient(value):
    return lambda key, model, y: jax.grad(lambda model: value(key, model, y))(model)


ENTRY_POINTS = {
    "bootstrap": _filter(sunjax.Bootstrap(50)),
    "optimal": _filter(sunjax.Optimal(50).plain()),
    "rao_blackwell": _filter(sunjax.RaoBlackwell(50)),
    "lookahead": _filter(sunjax.Lookahead(50, k=2)),
    "ekf": _filter(sunjax.EKF()),
    "sun": _sun,
    "algorithm_1": lambda key, model, y: sunjax.sun_smoother(model, y).joint().sample(key, 50),
    "truncated_normal": _box(sunjax.truncated_normal),
    "box_gradient": _gradient(lambda *a: _box(sunjax.log_box_probability)(*a).value),
    "sample_smoothing": lambda *a: sunjax.sample_smoothing(*a, 50),
    "sample_filtering": lambda *a: sunjax.sample_filtering(*a, 50),
    "sample_posterior": lambda *a: sunjax.sample_posterior(*a, 50),
    "sample_joint": _joint,
    "loo": lambda _, *a: sunjax.loo(*a),
    "outcomes": _outcomes,
    "summaries": _summaries,
    "components": _components,
    "ep_gradient": _gradient(lambda _, *a: sum(x.sum() for x in sunjax.ep_smoother(*a)[:3])),
    "ep_likelihood": _gradient(lambda _, *a: sunjax.ep_likelihood(*a).value),
    "ekf_gradient": _gradient(lambda *a: sunjax.run_filter(*a, sunjax.EKF()).log_likelihood),
    "likelihood_gradient": _gradient(lambda *a: sunjax.log_marginal_likelihood(*a, 50).value),
    "fit": lambda *a: sunjax.fit_W(*a, num_samples=50, max_steps=3),
}
