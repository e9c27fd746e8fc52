"""The marginal likelihood and its maximisation."""
