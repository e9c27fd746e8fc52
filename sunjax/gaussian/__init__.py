"""Normal tails, truncated normals and Kalman steps. Knows nothing of probits."""
