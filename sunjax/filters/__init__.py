"""Where is the state now? The filters, the one scan that runs them, and their saved state.

With the paper (Fasano, Rebaudo, Durante and Petrone, 2021) open:

    Algorithm 2, Corollary 4, equations (14) and (15)       optimal.py
    Algorithm 3, Remark 1                                   lookahead.py
    Propositions 1 and 2, equations (17) to (19)            window.py
    the baselines of section 5                              bootstrap.py, ekf.py

Both algorithms resample and draw through particle_method.py, which also says how the defaults
differ from the paper. Every filter keeps the law of θ_t as a mixture of normals with one shared
covariance (state.py), and is a class with one main method, its step (method.py).

What the paper does not have:

    oversampling.py   keeps particles alive under a vague prior
    collapse.py       tells when the particles have collapsed
    latents.py        keeps a state uncertain under a probit binomial
    step_sites.py     fits Gaussian sites to one step, to steer draws and for the EKF

How a call runs:

    driver.py         `run_filter` and `warm_start`: the checks, and the verdict on a run
    starting.py       the state before the first step
    scan.py           the loop over time
    stepping.py       `start_filter` and `filter_step`, for the user's own loop
    storage.py        `save_state` and `load_state`
"""
