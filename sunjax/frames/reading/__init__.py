"""Reading: a formula, a table and its times go in, and rows of numbers come out.

Start at `read` in `rows.py`. It runs these seven stages, each once and in this order:

1. table    `tables.py`          any data frame as a pandas frame, and its columns made plain
2. formula  `formulas.py`        the text as a left side and a list of terms
            `bars.py`            how the parser comes to know lme4's | and ||
            `groupings.py`       the groups that follow a bar, and which one each row is in
3. times    `ordering.py`        which groups are the series, and the rows in time order
            `times.py`           a column or an index as times
4. clock    `clock.py`           what one step is, and so each time as a number of steps
            `steps.py`           how that step is found in the gaps between the times
5. outcome  `left_side.py`       y, and what kind of outcome it is
6. terms    `final_terms.py`     the terms in their last form, with what they remember of the data
            `coding.py`          how covariates become numbers
            `holiday_dates.py`   which holiday falls on which day
            `periods.py`         which days a row stands for
7. rows     `rows.py`            each term's columns, side by side

What these stages learn is kept in a `Reader`, which reads later rows in the same way:

            `future.py`          the rows and the times of a forecast
            `updates.py`         rows that come after a fit, with their own y

Two small files serve several stages. `term_lists.py` asks questions of all terms at once, and
`formulaic_types.py` names the classes of formulaic, the package that parses formulas.
"""
