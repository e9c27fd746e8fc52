"""How can a long series be drawn exactly? By rejection in blocks, which are merged up a tree.

The problem
-----------
Given y, the latent z of a dynamic probit is a normal vector in a box: each observation is a
*constraint* on one coordinate. Given z, the states θ follow a linear Gaussian model. So an exact
draw of θ is an exact draw of z, followed by one pass of a simulation smoother. That is the law of
the paper's Algorithm 1, which draws all of z at once by minimax tilting (truncated/tilting.py). But
the share of proposals that it accepts falls exponentially with the length n of the series.

The method
----------
1. Cut the series into *blocks* of consecutive steps, each short enough for tilting to accept often.
   A *boundary* is the place between two blocks. Give each block its own copies of the states at its
   two boundaries: u_in before its first step, and u_out at its last. The blocks are then
   independent, and the posterior is their joint law given that at each boundary the copies agree.

2. Draw each block's z exactly, by rejection from a tilted proposal. No state is drawn yet.

3. *Merge* two neighbours. Given their z, the left one's u_out and the right one's u_in are
   independent normals. Let d be the difference of their means, and M the sum of their covariances.
   The density of their being equal is proportional to

       exp(−d'M⁻¹d/2).

   M does not depend on z, so this is an acceptance probability. A pair that is kept with it is an
   exact draw of the two blocks as one, and can be merged with its own neighbour in turn.

4. The merges form a binary *tree*. Its leaves are the blocks, and its root is the whole series.
   Each level multiplies the cost of a draw by a factor that depends on the p states at a boundary,
   and there are about log n levels. So the cost grows only polynomially with n. By default the tree
   has at most 256 blocks. If those grow too long for tilting, raise `num_blocks`.

5. Draw θ given the z of the root.

Expectation propagation (EP) predicts where boundaries are best. Such choices change the speed, and
never the law of a draw.

The other words
---------------
u
    The state in whitened coordinates, in which its prior at every step is standard normal.
node
    A block or a merge, as a place in the tree. It covers a range of steps.
stage
    A run of steps within a block. A proposal can be rejected after each stage, which saves
    finishing one that is doomed.
task
    A stage or a merge: the unit of work. It takes draws from the tasks below it, if it has any, and
    accepts or rejects each.
batch
    The proposals that one task tries at once.
pool
    The draws that a task has accepted, and that the task above has not yet used.
plan
    The tree, its tasks and all their matrices. Every draw shares them.
deferred constraint
    One so sure to hold that it is left out of steps 1 to 4, and checked after step 5.
strategy
    A choice of deferred constraints, with the plan for the others.
candidate
    A finished draw that has yet to pass the deferred constraints.
round
    One go at steps 2 to 5 for many candidates, and their check. Rounds are repeated until enough
    have passed. If nothing is deferred, one is enough.

The files, in the order to read them
------------------------------------
    sampling.py         the public functions
    blocks.py           step 1: the law of a block
    block_proposal.py   step 2: a block's saddle point and tilted proposal
    merging.py          steps 2 to 4: the loop that proposes, accepts and merges
    rounds.py           step 5, and the loop over rounds
    deferring.py        the choice of a strategy, and the check of what it defers

The rest is planning and bookkeeping:

    plan.py             puts the plan together
    predictions.py      what EP predicts of each step and each possible boundary
    boundaries.py       the choice of the tree, and of each block's stages
    tasks.py            the table of tasks
    pools.py            where accepted draws wait, and which task works next
"""
