"""What does the paper prove? The SUN distribution, and the filter and smoother that it gives.

The paper is
Fasano, Rebaudo, Durante and Petrone (2021), "A closed-form filter for binary time series".
Each of its results is here:

    equation (6), the density                  sun.py         _log_prob
    equation (7), the additive form            sun.py         _additive_form
    Algorithm 1, independent draws             sun.py         _sample
    Lemma 1, equation (8)                      filtering.py   the first step of _theorem_1
    Theorem 1, equation (9), predicting        filtering.py   _predict
    Theorem 1, equation (10), filtering        filtering.py   _update
    Corollary 1, equation (11)                 filtering.py   _observation_log_prob
    Theorem 2, equation (12)                   smoothing.py   _theorem_2
    Corollary 2, equation (13)                 smoothing.py   SUNSmoother.marginal

Corollary 3, the marginal likelihood, is in learning/likelihood.py, and Corollary 4 is in
filters/optimal.py. points.py takes the theorems from binary series to those with measured values.

The paper counts steps from 1. An index t in the code counts from 0, so it means the paper's t + 1.
"""
