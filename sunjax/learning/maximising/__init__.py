"""Fitting a model by maximising its marginal likelihood."""
