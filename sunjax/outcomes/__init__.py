"""What is seen of z? One file for each kind of outcome. `base.py` says what a kind provides."""
