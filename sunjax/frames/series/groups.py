"""Drawing by chains a formula whose groups are columns, if independent draws would cost more.

The largest grouping is taken group by group, and its draws then go back to their columns.
"""

import dataclasses
from collections import Counter

import numpy as np

from sunjax.frames.design import Design
from sunjax.frames.fits import Fit, Options
from sunjax.frames.reading.rows import FrameRows
from sunjax.frames.series.fitting import sample_panel
from sunjax.frames.series.hierarchy import Panel
from sunjax.frames.terms import Grouped, Term

# Seconds on two cores, as they were timed. Only their ratios matter.
_FOR_EACH_PRODUCT = 3.5e-7  # Of two columns in one row, over all independent proposals.
_TO_START_CHAINS = 12
_FOR_EACH_CUBE = 4e-7  # Of the number of shared columns, for each of their parameters.


def _largest_grouping(design: Design) -> tuple[str, int]:
    """Its name, and its number of columns."""
    sizes: Counter[str] = Counter()
    for term in (x for x in design.terms if x.grouping):
        sizes[term.grouping.name] += len(term.names)
    return sizes.most_common(1)[0]


def chains_are_quicker(design: Design, rows: FrameRows) -> bool:
    """Than independent draws, each of which eliminates all columns."""
    if not design.reader.groupings or not all(term.has_memory for term in design.terms):
        return False
    columns = len(design.drifts)
    # Each further parameter about doubles the proposals, and EP's sweeps double their cost.
    proposals = 2.0 ** (len(design.parameters) - 1 - design.reader.response.is_gaussian)
    independent = _FOR_EACH_PRODUCT * (rows.size + columns) * columns**2 * max(proposals, 1)
    channels = sum(len(x.names) if x.is_covariate else 1 for x in design.terms if x.drifts)
    shared = columns - _largest_grouping(design)[1] + channels * len(np.unique(rows.steps))
    return independent > _TO_START_CHAINS + _FOR_EACH_CUBE * shared**3 * len(design.parameters)


def _group_by_group(design: Design, rows: FrameRows) -> tuple[Design, FrameRows, np.ndarray]:
    """The same model with one copy of the largest grouping's terms.

    Also gives the positions (j, groups) among the first design's coefficients that these stand for.
    """
    name = _largest_grouping(design)[0]
    count = len(design.reader.groupings[name].labels)
    terms: list[Term] = []
    kept, copies, X = [], [], rows.X.copy()
    use = np.zeros((rows.size, count))
    for term, own in design.reader.places():
        positions = np.r_[own]
        if isinstance(term, Grouped) and term.grouping.name == name:
            term = dataclasses.replace(term, is_own=True)
            copies.append(positions.reshape(count, -1).T)
            positions = copies[-1][:, 0]
            use += (np.nan_to_num(rows.X[:, copies[-1]]) != 0).any(1)
            X[:, positions] = rows.X[:, copies[-1]].sum(2)
        terms.append(term)
        kept += positions.tolist()

    owner = next(x for x in terms if isinstance(x, Grouped) and x.is_own)
    of_the_outcome = [x.name for x in design.reader.response.parameters(1, 1)]
    smaller = dataclasses.replace(
        design,
        reader=dataclasses.replace(design.reader, terms=terms),
        own_parameters=tuple(x for x in design.parameters if owner.takes(x) or x in of_the_outcome),
        **{x: getattr(design, x)[kept] for x in ("centres", "scales", "a0", "sd0")},
    )
    rows = rows._replace(X=X[:, [i for i in kept if i < X.shape[1]]], series=use.argmax(1))
    by_class = [np.concatenate(copies) + i * len(design.a0) for i in range(len(design.classes))]
    return smaller, rows, np.concatenate(by_class)


def fit_groups(design: Design, rows: FrameRows, options: Options, progress: bool) -> Fit:
    """The same kind of fit as independent draws give."""
    smaller, by_group, places = _group_by_group(design, rows)
    panel = Panel(smaller, by_group, samples_groups=True)
    shared, draws, _ = sample_panel(panel, options, progress, keeps_u=True)

    # A group without rows has its prior.
    normals = options.random(6).normal(size=(*places.shape, len(shared.fixed)))
    own = np.array(
        smaller.own_coefficients.first_values(smaller.params(shared.draws.params), normals)
    )
    own[:, panel.units] = np.moveaxis(draws.u, 0, -1)
    coefficients = np.zeros((len(design.drifts), len(shared.fixed)))
    coefficients[places] = own
    is_shared = ~np.isin(np.arange(len(coefficients)), places)
    coefficients[is_shared & ~design.drifts] = draws.fixed.T

    steps = np.searchsorted(panel.shared.steps, rows.steps * design.drifts.any())
    return dataclasses.replace(
        shared,
        design=design,
        rows=rows,
        draws=shared.draws._replace(samples=shared.draws.samples[:, steps]),
        fixed=coefficients[~design.drifts].T,
    )
