"""Online filters: one file per method, and the one scan that drives them."""
