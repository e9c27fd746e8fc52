"""What does the paper prove? The SUN distribution, Theorem 1 and Theorem 2."""
