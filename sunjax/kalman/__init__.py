"""What follows from a linear Gaussian system, when Gaussian sites stand for its observations?

Nothing here knows of probits or other outcomes. Read state_space.py and sites.py for the objects,
recursions.py for one step, and smoother.py for a whole pass.

The Kalman step comes in three forms:

- recursions.py carries covariances. It serves EP, which needs speed, batches and a gradient.
- messages.py carries backward messages. They give the posterior as a Markov chain that runs forward
  in time, from which paths are drawn.
- square_root.py carries roots of covariances. It serves the particle filters and the simulation
  smoother, which need precision, and roots to draw with.
"""
