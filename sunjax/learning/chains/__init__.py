"""Markov chains, for posteriors with too many parameters for independent draws.

A *hierarchy* has many *units*, such as series or groups, which are independent given what they
share. Hamiltonian Monte Carlo (Neal, 2011) draws its parameters, and EP integrates out the states.
The files are listed in an order in which they can be read.

The posterior:

    hierarchy.py       what the sampler is given, and the symbols of a hierarchy
    likelihood.py      the units' log likelihood, with its gradient
    ep_sweep.py        one sweep of EP for that, with the gradient in closed form
    whitening.py       coordinates in which the posterior is nearly standard normal
    small_matrices.py  the algebra of those coordinates, for all units at once
    shared.py          the Gaussian law of the shared coefficients, and the moves of its parameters
    density.py         the posterior's density in those coordinates

The sampler:

    hamiltonian.py     one trajectory
    chain.py           the state of one chain, its `init`, and its `turn`
    search.py          the first coordinates, found before any chain runs
    adaptation.py      better coordinates and step sizes, from what the chains have seen
    warm_up.py         the schedule of that adaptation
    sampler.py         running the chains until they can be trusted
    diagnostics.py     R-hat and effective draws

Sparse coefficients:

    spike_and_slab.py  their prior, and Gibbs' sampler for it
    selection.py       the chains for them in one series. In a hierarchy, shared.py moves them
"""
