"""How can a long series be drawn exactly? By rejection in blocks, merged up a tree.

Read in the order sampling, rounds, deferring, plan, boundaries, blocks, tasks, merging.
"""
