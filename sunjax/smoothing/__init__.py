"""Where was the state? Expectation propagation, importance paths of z, and draws from them."""
