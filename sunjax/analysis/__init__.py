"""What does a result say? Bands, scores, forecasts and leave-one-out."""
