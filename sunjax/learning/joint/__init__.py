"""Independent draws of a few parameters, together with the states.

The sampler proposes parameters and a path of the states, weighs each pair, and keeps some by
rejection control. In reading order:

    sampler.py              the method, and the loop that proposes until the draws are good enough
    parameter_proposal.py   the mixture of Student t laws from which parameters are proposed
    adaptation.py           moving that mixture to the posterior, before any draw is made
    batch_likelihood.py     p(y | parameters) for a batch of values, by EP or by weighted paths
    site_cache.py           EP's sites at earlier values, from which new values start
    particles.py            drawing the paths, and their weights
    effort.py               how many sweeps and particles a proposal gets
    survivors.py            storing the draws that rejection control has kept so far
    sample_joint.py         the public function, which turns a user's `build` into a target

`infer` makes its own target from a formula, and calls sampler.py too.
"""
