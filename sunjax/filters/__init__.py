"""Where is the state now? One file per method, the scan that drives them, and the saved state."""
