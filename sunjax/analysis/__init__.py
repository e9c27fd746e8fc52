"""What does a result say? Bands, scores and forecasts."""
