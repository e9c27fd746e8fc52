"""How does y follow from the latent z? There is one file for each kind of outcome.

An *outcome* is a part of the model. Given y, it yields a *factor*, the likelihood of z, and that is
what the algorithms work with. Read `base.py` and `factors.py` first, which define the two.

There are two families.

- y confines z to an interval, so the factor has closed forms, in `intervals.py`. These outcomes are
  `binary.py`, which is the paper's, `ordinal.py`, `categorical.py`, `continuous.py`, `censored.py`
  and `trials.py`.
- y has a log probability given the signal, so the factor needs numerical integration, in
  `quadrature.py`. These are the subclasses of `likelihood.py`, and `poisson.py` is the shortest.

`mixed.py` puts different outcomes side by side, one for each series.
"""
