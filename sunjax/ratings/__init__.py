"""Who is strongest? Thousands of scalar random walks, tied together by games.

A competitor's skill is N(a0, P0) at its first game, and then gains the variance W in each unit of
time. A side's skill is the sum of its players', and the result y of a game follows by the outcome
from

    z = the first side's skill − the second side's + X β + N(0, V).

An *appearance* is one competitor in one game. There are n games and A appearances. Each appearance
has a scalar state and a Gaussian site, so time and memory are linear in A (Dangauthier and others,
2007; Maystre and others, 2019).

The method is in these files, in this order:

    chains.py        what a competitor's other games say about its skill at one game
    games.py         what one game says about the skills of its players
    propagation.py   EP, which alternates those two
    learning.py      the parameters that maximise EP's likelihood
    filtering.py     forecasts of each game from the earlier ones alone

`rating.py` and `skills.py` are what users call.
"""
