"""What follows from a linear Gaussian system? Steps, messages and sites. Nothing of probits."""
