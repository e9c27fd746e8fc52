"""Where was the state? Expectation propagation, importance paths of z, and draws from them.

A *factor* is the likelihood of y as a function of one z (outcomes/factors.py).

- ep.py finds a Gaussian approximation, by the loop of sweeps.py. moments.py and ep_likelihood.py
  give it to users, and sensitivity.py differentiates it.
- proposals.py turns that approximation into an importance proposal, from which paths.py draws
  weighted paths. Where their weights are uneven, islands.py and resampled.py resample them, by
  ancestry.py.
- posterior_draws.py keeps some of those paths as independent draws, by rejection_control.py.
- exact/ draws from the posterior itself, for the outcomes that allow it.
"""
