"""What does my table say? Formulas, default priors and reports, over the array interface.

A call of `infer` passes through these files in turn, which is the order to read them in:

    inference.py        `infer` itself
    options.py          the user's choices, and the streams of random numbers
    reading/            from a formula and a frame to rows of numbers
    terms/, responses/  a class for each term of a formula, and for each outcome
    design.py           the model behind a formula, in the model's units
      priors.py           the prior of one parameter
      default_priors.py   the priors of all, scaled by the data
      coefficients.py     the coefficients' first law, G and W, given the parameters
      identification.py   the columns that the data cannot tell apart
    sampling.py         which sampler runs
      systems.py          the design as Gaussian systems, which the samplers take
      series/             many series or groups, drawn by Markov chains
      mixing.py           how the draws of chains are kept and judged
    fits.py             the draws
    results/            the tables that are made from them
"""
