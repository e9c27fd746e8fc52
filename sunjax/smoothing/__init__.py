"""Where was the state? Expectation propagation, the guided paths of z, and draws from them."""
