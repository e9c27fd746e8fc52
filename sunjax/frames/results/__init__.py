"""What a fit says: summaries, forecasts, backtests, residuals and impacts."""
