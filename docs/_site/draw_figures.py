"""Draws the figures of the README and of the method's page. Run it from the repository's root."""

import jax
import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import sunjax


def draw_method() -> None:
    model = sunjax.level(W=0.05, P0=4.0)
    y = np.ones(6)
    prior = stats.norm(0, 4.05**0.5)
    grid = np.linspace(-6, 8, 200)
    exact = sunjax.sun_filter(model, y)
    figure, (cloud, first, later) = plt.subplots(1, 3, figsize=(9, 2.9), layout="constrained")

    random = np.random.default_rng(0)
    theta = prior.rvs(1500, random_state=random)
    z = theta + random.normal(size=len(theta))
    cloud.scatter(theta, z, s=4, c=np.where(z > 0, "tab:blue", "lightgray"))
    cloud.axhline(0, color="black", linewidth=0.8)
    cloud.set(title="y = 1 keeps z > 0", xlabel="θ", ylabel="z")

    first.plot(grid, prior.pdf(grid), color="darkgray", label="prior")
    first.plot(grid, np.exp(exact.filtering(0).log_prob(grid[:, None])), label="SUN")
    first.set(title="θ after one 1", xlabel="θ", ylabel="density")

    ekf = sunjax.run_filter(jax.random.key(0), model, y, sunjax.EKF(iterations=20))
    gaussian = stats.norm(ekf.mean[-1, 0], ekf.cov[-1, 0, 0] ** 0.5)
    later.plot(grid, np.exp(exact.filtering(5).log_prob(grid[:, None])), label="SUN")
    later.plot(grid, gaussian.pdf(grid), color="tab:orange", label="EKF")
    later.set(title="θ after six", xlabel="θ", ylabel="density")

    for axes in first, later:
        axes.legend(frameon=False, loc="upper left")
    figure.savefig("docs/method.png", dpi=130)


def draw_report() -> None:
    data = sunjax.datasets.seattle_rain()
    frame = {"date": data.dates, "rain": data.y}
    result = sunjax.infer("rain ~ level() + lag(1)", frame, time="date")
    print(result.summary())
    result.plot(60)[0].figure.savefig("docs/seattle.png", dpi=110)


if __name__ == "__main__":
    draw_method()
    draw_report()
