"""What a fit says: summaries, forecasts, backtests, residuals and impacts.

A `Fit` gives its draws a piece at a time, so each table is written once, for one series as for
many. `Analysis` only hands the work on to the other files.

    reports.py          `Analysis`
    impacts.py          `impact` and `Impact`
    summaries.py        draws as means, intervals and text
    verdicts.py         the words around a report's table
    one_sided.py        warnings about what the data leaves unbounded
    components.py       each term's share of the signal
    data_tables.py      tables over the data's rows
    group_tables.py     the table of groups
    forecasts.py        from the draws of the states to draws of y
      lags.py             feeding a drawn y back
    future_tables.py    tables over future rows
    backtests.py        forecasts from many origins
      origins.py          what those ask for
      rolling.py          their filter and simulation for one series
      rolling_series.py   and for many
    residuals.py        one-step residuals
    figures.py          the plot
    export.py           the draws for ArviZ
"""
