"""Which model? The marginal likelihood, and learning a model's parameters from it.

    likelihood.py     `log_marginal_likelihood`: an estimate of log p(y) for one model
    maximising/       `fit` and `fit_W`: the parameters at which that is highest
    joint/            `sample_joint`: independent draws of a few parameters, with the states
    chains/           Markov chains, for many parameters

These serve the three folders:

    arguments.py      reading the `build`, parameters and y of `fit` and `sample_joint`
    panels.py         the same for many independent units
    conditionals.py   the Kalman filter and EP, for a batch of values of the parameters
    elimination.py    what a batch of series says about the coefficients that they share
"""
