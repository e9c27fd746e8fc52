"""What is assumed? The model, the pieces that it is built from, and y turned into factors on z.

Read model.py first, and then components.py for the pieces. On its way to an algorithm, a series is
checked and padded in series.py, and joins its model as a `Problem` in observations.py.
"""
