"""What does my table say? Formulas, default priors and reports, over the array interface."""
