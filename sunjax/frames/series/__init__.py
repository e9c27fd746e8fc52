"""Many series in one formula. Given what they share, they are one more batch axis."""
