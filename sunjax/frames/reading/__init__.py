"""Reading: a formula, a table and its times go in, and rows of numbers come out."""
