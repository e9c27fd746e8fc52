"""The words around a report's table."""

from sunjax.frames.fits import AIM, Fit


def heading(fit: Fit) -> list[str]:
    """The formula, the outcome and the data."""
    reader, rows = fit.design.reader, fit.rows
    first, last = reader.clock.text(rows.times[[0, -1]])
    span = f"{rows.usable.sum():,} values from {first} to {last}, in steps of {reader.clock}"
    span += "".join(f", {len(x.labels):,} of {name}" for name, x in reader.groupings.items())
    return [reader.formula, f"{reader.response.name}: {reader.response}", span]


def verdict(fit: Fit, notes: list[str]) -> list[str]:
    """What the draws are, and whether to trust them."""
    trusted = (
        f"The computation can be trusted: its {len(fit.fixed):,} draws are independent, "
        f"and no probability is off by more than about {fit.draws.distance:.2g}."
    )
    if fit.design.selected.any():
        trusted = (
            "The draws come from Markov chains, which agree with each other. They are an "
            "approximation with no distance, and give no evidence."
        )
    if fit.design.reader.series:
        trusted = (
            "This is the nested approximation: EP integrates out the states, a Markov chain "
            "draws the parameters, and weights correct each series' paths. It has no distance, "
            "and gives no evidence."
        )
        trusted += (
            " A parameter that each series has is shown as its median across them."
            * fit.design.reader.has_series
        )
    if fit.options.tolerance is None and fit.draws.distance > AIM:
        trusted += f" To wait for a closer answer, pass tolerance={AIM}."
    return [
        trusted if fit.draws.ok else "The computation FAILED, so do not trust these figures.",
        *notes,
    ]
