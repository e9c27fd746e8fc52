"""Many series in one formula. Given what they share, they are one more batch axis.

    signal of series s at time t = shared terms (t) + the series' own terms (s, t)

Each series has its own parameters, such as the sd of its noise, and their law across the series is
learnt. The chains of `learning/chains/` draw the parameters and what is shared. A series' own paths
are drawn only when a table needs them. Read the files in this order:

    choice.py      which grouping of a formula makes the series
      labels.py      and which series each row belongs to
    model.py       one series' model, given what is shared
    batches.py     the rows, laid out as batches of series
    shared.py      what the series share, as columns
    hierarchy.py   all of that as the chains take it
      starts.py      where the chains start
      constants.py   series that never change, and stay out of the fit
    fitting.py     running the chains
      groups.py      the same for groups that do not drift
      single.py      and for one series with many parameters
    draws.py       the fit, which draws each series' paths
      pieces.py      the draws for some of the series
      coupling.py    making simulated series move together
    filtering.py   a filter for all series, which backtests use

A *parameter set* is one draw of all parameters, with those of every series. A *member* is an entry
of a batch, which is one series under one such set.
"""
