"""What is a normal vector like inside a box? Exact draws, and the box's probability.

Nothing here knows about time. The method is Botev's (2017) minimax tilting. Read in this order:

    tilting.py      the method, and the saddle point that defines its proposal
    ordering.py     the order in which the coordinates are proposed
    proposal.py     draws from the proposal, with their weights
    dense.py        exact draws by rejection, and weighted draws for a probability
    rejection.py    the budget and the failures, which the block sampler shares
    dependence.py   singular covariances
    boxes.py        the public functions
    orthants.py     the paper's Φ_d
"""
