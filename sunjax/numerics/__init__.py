"""How is one number, or one small matrix, computed? Tails, intervals, uniforms and algebra."""
