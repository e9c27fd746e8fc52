"""Which model? The marginal likelihood, and fitting by it."""
