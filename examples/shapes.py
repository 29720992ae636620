"""Draw the manual's pictures into a folder: ``python examples/shapes.py docs``."""

import sys
from pathlib import Path

import numpy as np
import polars as pl
from matplotlib.figure import Figure
from sklearn.datasets import make_circles, make_moons

from gpucluster import AutoCluster, plot


def shapes() -> np.ndarray:
    """Return two moons, a ring round a spot, and a streak."""
    rng = np.random.default_rng(0)
    moons, _ = make_moons(1200, noise=0.06, random_state=0)
    target, _ = make_circles((800, 300), noise=0.07, factor=0.1, random_state=0)
    streak = rng.normal(size=(500, 2)) @ [[0.8, 0.1], [0, 0.07]]
    return np.vstack([moons, target + np.array([3.7, 0.25]), streak + np.array([1.7, 1.9])])


def main(folder: Path) -> None:
    table = pl.read_csv(Path(__file__).with_name("penguins.csv"), null_values="NA")
    penguins = table.select(pl.selectors.ends_with("_mm", "_g")).drop_nulls()
    figure = Figure((12, 4.2), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[4, 3])

    X = shapes()
    model = AutoCluster(random_state=0).fit(X)
    plot.overview(model, X, figure=Figure()).savefig(folder / "overview.png", dpi=80)
    plot.clusters(model, X, ax=left, ellipses=False)
    left.set_title(f"AutoCluster() finds {model.n_clusters_} groups", loc="left")
    left.set(xlabel="", ylabel="")

    model = AutoCluster(random_state=0).fit(penguins)
    plot.clusters(model, penguins, ax=right, columns=["flipper_length_mm", "bill_length_mm"])
    right.set_title(f"and {model.n_clusters_} among the Palmer penguins", loc="left")
    figure.savefig(folder / "clusters.png", dpi=100)

    figure = Figure((12, 4.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    columns = ["flipper_length_mm", "bill_length_mm"]
    plot.clusters(model, penguins, ax=left, columns=columns, ellipses=False)
    plot.profiles(model, penguins, ax=right)
    figure.savefig(folder / "tutorial.png", dpi=80)


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "."))
