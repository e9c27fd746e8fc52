"""Markov chains, for posteriors with too many parameters for independent draws.

A *hierarchy* has many *units*, such as series or groups, which are independent given what they
share. Hamiltonian Monte Carlo (Neal, 2011) draws its parameters, and EP integrates out the states.

    hierarchy.py    what the sampler is given
    likelihood.py   each unit's log likelihood, with its gradient
    whitening.py    coordinates in which the posterior is nearly standard normal
    shared.py       the Gaussian law of the shared coefficients, and the moves of its parameters
    density.py      the posterior's density in those coordinates
    hamiltonian.py  one trajectory
    chain.py        one chain
    warm_up.py      finding the coordinates
    sampler.py      running the chains until they can be trusted
    diagnostics.py  R-hat and effective draws

`selection.py` has the chains for a spike and slab in one series.
"""
