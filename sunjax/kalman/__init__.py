"""What follows from a linear Gaussian chain? Steps, messages and sites. Nothing of probits."""
