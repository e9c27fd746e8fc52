"""Independent draws of a few parameters, together with the states."""
