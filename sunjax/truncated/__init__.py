"""What is a normal vector like inside a box? Tilting, rejection and probabilities. No time."""
