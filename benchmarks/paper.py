"""Reproduce section 5 of Fasano, Rebaudo, Durante and Petrone (2021)."""

import time

import jax
import matplotlib.pyplot as plt
import numpy as np
from common import KEY, parser, report
from scipy.interpolate import CubicSpline
from series import cac40
from tqdm import tqdm

import sunjax
from tests.oracles import quadrature

BATCH_DAYS = 97
# The paper's Table 1, for θ1 and θ2 at R = 10³, 10⁴ and 10⁵.
TABLE_1 = {
    "i.i.d.": [(0.01917, 0.02362), (0.00606, 0.00748), (0.00199, 0.00245)],
    "Lookahead": [(0.02558, 0.03588), (0.00838, 0.01133), (0.00273, 0.00379)],
    "RaoBlackwell": [(0.02700, 0.03700), (0.00885, 0.01201), (0.00278, 0.00383)],
    "Optimal": [(0.06642, 0.09063), (0.02196, 0.03077), (0.00687, 0.00958)],
    "Bootstrap": [(0.07237, 0.10021), (0.02325, 0.03225), (0.00728, 0.00992)],
    "EKF": [(0.06108, 0.10036), (0.05853, 0.09824), (0.05829, 0.09802)],
}


def wasserstein_to_exact(model, y):
    """A function from draws (R, n, p) to their distances (n, p) from the exact marginals."""
    exact = quadrature(model, y, limit=11, points=441)
    grids = exact.filter_mean[..., None] + exact.filter_sd[..., None] * np.linspace(-6, 6, 2000)
    cdfs = np.empty_like(grids)
    for index in np.ndindex(grids.shape[:2]):
        integral = CubicSpline(exact.axis, exact.filter_marginals[index]).antiderivative()
        cdfs[index] = integral(grids[index]) / integral(exact.axis[-1])

    def distances(draws):
        ordered = np.sort(np.ascontiguousarray(np.moveaxis(np.asarray(draws), 0, -1)))
        below = [
            np.searchsorted(ordered[i], np.float32(grids[i])) for i in np.ndindex(grids.shape[:2])
        ]
        return np.trapezoid(np.abs(np.reshape(below, grids.shape) / len(draws) - cdfs), grids)

    return distances


def timed(function, *arguments):
    start = time.perf_counter()
    result = jax.block_until_ready(function(*arguments))
    return result, time.perf_counter() - start


def accuracy(model, y, replicates):
    """For each (method, variant, R): the median distances (n, p), and one run's seconds."""
    distances, results = wasserstein_to_exact(model, y), {}
    keys, largest = jax.random.split(KEY, 200), max(replicates)
    bar = tqdm(total=replicates[largest] + 10 * len(replicates), desc="Table 1")

    # Exact draws are independent, so each large run is cut into many small replicates.
    sampler = (
        jax.jit(lambda key: sunjax.sample_filtering(key, model, y, largest).samples)
        .lower(KEY)
        .compile()
    )
    exact = {R: [] for R in replicates}
    for key in keys[: replicates[largest]]:
        draws, seconds = timed(sampler, key)
        for R, found in exact.items():
            found += [
                distances(x)
                for x in np.split(np.asarray(draws), largest // R)[: replicates[R] - len(found)]
            ]
        bar.update()
    for R, found in exact.items():
        results["i.i.d.", "paper", R] = np.median(found, 0), seconds * R / largest

    for name in list(TABLE_1)[1:]:
        for variant in "paper", "default":
            for R, count in replicates.items():
                method = sunjax.EKF() if name == "EKF" else getattr(sunjax, name)(R)
                method = method.plain() if variant == "paper" else method
                run = jax.jit(
                    lambda key, method=method, R=R: (
                        sunjax.run_filter(key, model, y, method, num_draws=R).draws
                    )
                )
                program, found, times = run.lower(KEY).compile(), [], []
                for key in keys[:count]:
                    draws, seconds = timed(program, key)
                    found.append(distances(draws))
                    times.append(seconds)
                results[name, variant, R] = np.median(found, 0), min(times)
                bar.update()
    bar.close()
    return results


def table_1(results, variant):
    for name, published in TABLE_1.items():
        row = {"method": name}
        for power, theirs in enumerate(published, 3):
            if (name, variant, 10**power) in results:
                median, seconds = results[name, variant, 10**power]
                pairs = zip(median.mean(0), theirs, strict=True)
                row[f"R = 1e{power}: θ1 / θ2"] = " / ".join(
                    f"{a:.4f} ({a / b:.2f})" for a, b in pairs
                )
                row[f"s at 1e{power}"] = seconds
        if len(row) > 1:
            yield row


def plot_rankings(results, sizes, path):
    figure, axes = plt.subplots(
        2,
        len(sizes),
        figsize=(3.4 * len(sizes) + 1, 5),
        layout="constrained",
        sharey=True,
        squeeze=False,
    )
    for (state, column), ax in np.ndenumerate(axes):
        medians = np.array([results[name, "paper", sizes[column]][0][:, state] for name in TABLE_1])
        ranks, left = medians.argsort(0).argsort(0), np.zeros(len(TABLE_1))
        for rank, colour in enumerate(plt.cm.viridis(np.linspace(0, 1, len(TABLE_1)))):
            share = (ranks == rank).mean(1)
            ax.barh(list(TABLE_1), share, left=left, color=colour, label=f"rank {rank + 1}")
            left += share
        ax.set(
            title=f"θ{state + 1}, R = {sizes[column]:,}", xlabel="share of days" if state else ""
        )
    axes[0, 0].invert_yaxis()
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside right", frameon=False)
    figure.savefig(path, dpi=90)


def likelihood_surface(model, y, ax):
    values = np.logspace(-5, -1, 17)
    grid = np.stack(np.meshgrid(values, values), -1).reshape(-1, 2)
    surface = sunjax.map_batch(
        lambda W: sunjax.log_marginal_likelihood(KEY, model.replace(W=jax.numpy.diag(W)), y).value,
        grid,
    )
    top = float(surface.max())
    ax.set(xscale="log", yscale="log", xlabel="W11", ylabel="W22")
    lines = ax.contour(
        values, values, surface.reshape(17, 17) - top, [-6, -4, -2, -1, -0.5, -0.2, -0.05]
    )
    ax.clabel(lines, fontsize="small")
    ax.plot(0.01, 0.01, "rx")
    ax.set_title("Log likelihood less its maximum; × is the paper's W", fontsize="medium")
    for name, i in (
        ("the grid's best", surface.argmax()),
        ("the paper's", np.abs(grid - 0.01).sum(1).argmin()),
    ):
        yield {
            "W": name,
            "W11": float(grid[i, 0]),
            "W22": float(grid[i, 1]),
            "log likelihood": f"{surface[i]:.3f}",
        }


def online_phase(model, y, start, axes):
    method, later, outcomes = (
        sunjax.Lookahead(len(start)),
        model.window(BATCH_DAYS, len(y)),
        y[BATCH_DAYS:],
    )
    keys = jax.random.split(jax.random.key(1))
    result = sunjax.run_filter(
        keys[0], later, outcomes, method, state=sunjax.warm_start(method, start), num_draws=10_000
    )
    filtering = sunjax.probability_bands(later, result, level=0.5)
    predictive = sunjax.predictive_bands(keys[1], later, result, level=0.5, previous=start)
    days, up = np.arange(BATCH_DAYS, len(y)) + 1, np.asarray(later.F[:, 0, 1]) > 0
    for ax, bands, name in zip(
        axes, (filtering, predictive), ("Filtering", "Predictive"), strict=True
    ):
        colours = np.where(up, "black", "darkgrey")
        ax.vlines(days, bands.lower[:, 0], bands.upper[:, 0], colours, linewidth=1)
        ax.scatter(days, bands.median[:, 0], 5, colours)
        ax.set(ylim=(0, 1), xlabel="day", ylabel="P(CAC40 opens up)")
        ax.set_title(f"{name} quartiles; black if the Nikkei rose", fontsize="medium")
    exact = quadrature(model, y, limit=11, points=321).predictive_prob[BATCH_DAYS:, 0]
    for name, prob in ("Lookahead(k=1)", np.asarray(result.predictive_prob)), ("quadrature", exact):
        hits, tie = int(((prob > 0.5) == outcomes).sum()), float(prob[np.abs(prob - 0.5).argmin()])
        yield {
            "method": name,
            "right": hits,
            "days": len(prob),
            "rate": f"{hits / len(prob):.2%}",
            "nearest to a tie": f"{tie:.4f}",
        }


def tables(options):
    replicates = {1000: 10} if options.quick else {1000: 200, 10_000: 30, 100_000: 3}
    model, y = cac40(options.cac40)
    batch = model.window(0, BATCH_DAYS), y[:BATCH_DAYS]
    results = accuracy(*batch, replicates)
    counts = ", ".join(f"{count} at R = {R:,}" for R, count in replicates.items())
    yield (
        f"Table 1 in the paper's variants, with ratios to it. Replicates: {counts}",
        table_1(results, "paper"),
    )
    yield "Table 1 with our defaults", table_1(results, "default")
    plot_rankings(results, list(replicates), options.out / "rankings.png")

    figure, axes = plt.subplots(2, 2, figsize=(11, 7), layout="constrained")
    draws = sunjax.sample_smoothing(KEY, *batch, max(replicates))
    named = model.replace(state_names=["θ1", "θ2"])
    sunjax.plot.states(draws, named, level=0.5, ax=axes[0, 0])
    axes[0, 0].set_title("Smoothing means and quartiles", fontsize="medium", loc="left")
    yield "The likelihood of the first 97 days", likelihood_surface(*batch, axes[0, 1])
    yield (
        "One-step classification after day 97",
        online_phase(model, y, draws.samples[:, -1], axes[1]),
    )
    figure.savefig(options.out / "paper.png", dpi=90)


if __name__ == "__main__":
    chosen = parser(__doc__).parse_args()
    report("paper", chosen, tables(chosen))
