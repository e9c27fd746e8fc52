"""The closed-form SUN results and the exact samplers."""
