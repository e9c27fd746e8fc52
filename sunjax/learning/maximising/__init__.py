"""Fitting a model by maximising its marginal likelihood.

In reading order, from the public functions down:

    fitting.py              `fit`: checks the user's arguments, and reports the result
    variances.py            `fit_W`: the same for the drift's variances, in suitable coordinates
    maximum_likelihood.py   the method: maximise EP's likelihood, check it, and correct it
    objective.py            the likelihood and its gradient, as a function of one vector
    diagnosis.py            why a likelihood has no maximum

The rest know nothing of models:

    maximiser.py            the loop of a search, and what a solver must offer it
    quasi_newton.py         the default solver, L-BFGS
    noisy_newton.py         the solver for a likelihood that particle filters estimate
    optax_solver.py         a user's optax optimiser, as a solver
    hessian.py              the curvature at the top, which gives standard errors and convergence
    coarse_search.py        a look at distant points, in case the top is only a local one
"""
