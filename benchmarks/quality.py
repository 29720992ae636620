"""How well AutoCluster and the searches cluster labelled data, beside other libraries.

    python benchmarks/quality.py DATA_FOLDER [--seeds N] [--parts PART ...]

real       tables, images and sentence vectors, beside UMAP with HDBSCAN, EVoC and k-means told k
groups     the battery of shapes, beside HDBSCAN and a BIC sweep
generated  the shapes of generated_shapes.py
long       generated tables whose columns rise and fall together, beside the peers of both kinds
clouds     how often structureless rows are one group
noise      the F1 score of noise=True, on the battery's sets with noise
mixtures   GeneticGaussianMixture's BIC, beside the sweep's
squares    sum_of_squares.py

labelled_sets.py says what DATA_FOLDER holds.
"""

import argparse
import warnings
from collections import Counter
from functools import cache, partial
from itertools import combinations, product
from pathlib import Path

import numpy as np
from charts import draw
from generated_shapes import generate, long_groups
from labelled_sets import Case, Result, battery, real
from sklearn.cluster import HDBSCAN, KMeans
from sklearn.metrics import adjusted_rand_score, f1_score, pairwise_distances_argmin
from sklearn.mixture import GaussianMixture
from sklearn.preprocessing import scale

from gpucluster import AutoCluster, GeneticGaussianMixture

FLOOR = 1e-6  # scikit-learn's default, given to both sides when their BIC is compared
TIE = 0.1  # in BIC: what the tolerances of two runs of EM leave open
KINDS = {"table": "tables", "text": "sentence vectors", "wide": "pixels, word counts", None: "all"}
CLOUD_SIZES = [*product((200, 1000), (2, 3, 8, 30, 300)), (5000, 5), (20_000, 2), (20_000, 100)]


def auto_cluster(case, seed=0, **parameters):
    return AutoCluster(random_state=seed, **parameters).fit_predict(case.X)


@cache
def prepared(case):
    """Peers are given tables standardised, and vectors and pixels as they are."""
    return (scale(case.X) if case.kind == "table" else case.X).astype(np.float32)


def without_noise(X, labels):
    """Give each row that a peer calls noise the label of the nearest row that has one."""
    known, labels = labels >= 0, labels.copy()
    if known.any() and not known.all():
        labels[~known] = labels[known][pairwise_distances_argmin(X[~known], X[known])]
    return labels


def umap_hdbscan(case):
    from umap import UMAP

    metric = "cosine" if case.kind == "text" else "euclidean"
    X = UMAP(n_components=5, min_dist=0, metric=metric).fit_transform(prepared(case))
    return without_noise(X, HDBSCAN(10, copy=True).fit_predict(X))


def evoc(case):
    from evoc import EVoC

    if case.X.shape[1] < 4:  # which it cannot take
        return np.zeros(len(case.X), int)
    return without_noise(prepared(case), EVoC().fit_predict(prepared(case)))


def kmeans_told_k(case):
    return KMeans(case.k, n_init=5, random_state=0).fit_predict(prepared(case))


def hdbscan(case, min_samples=None):
    model = HDBSCAN(max(5, len(case.X) // 100), min_samples=min_samples, copy=True)
    return model.fit_predict(scale(case.X))


@cache
def sweep(case):
    """Return scikit-learn's mixtures for k = 1 to max(20, k + 10), best first."""
    models = []
    for k in range(1, min(max(20, case.k + 10), len(case.X)) + 1):
        try:
            models.append(GaussianMixture(k, reg_covar=FLOOR, random_state=0).fit(case.X))
        except ValueError:  # a covariance collapsed
            continue
    return sorted(models, key=lambda model: model.bic(case.X))


def print_row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_header(*cells):
    print()
    print_row(*cells)
    print("|---" * len(cells) + "|")


def compare(cases, peers, options, *, by_kind=False):
    """Print each method's result on each case, and then the totals."""
    cases = [case for case in cases if options.only in case.name]
    ours = {f"`AutoCluster`, seed {s}": partial(auto_cluster, seed=s) for s in range(options.seeds)}
    methods = ours | ({} if options.alone else peers)
    print_header("groups (adjusted Rand, seconds)", "k", *methods)
    results = {}
    for case in cases:
        row = results[case] = {name: Result.of(run, case) for name, run in methods.items()}
        cells = (f"{r.k} ({case.rand(r.labels):.2f}, {r.seconds:.1f})" for r in row.values())
        print_row(case.name, case.k, *cells)

    kinds = sorted({case.kind for case in cases}) if by_kind else []
    print_header(f"{len(cases)} sets", *kinds, "mean adjusted Rand", "right k", "seconds")
    means = {kind: {} for kind in [*kinds, None]}
    for name in methods:
        for kind, scores in means.items():
            chosen = [case for case in cases if kind in (case.kind, None)]
            scores[name] = np.mean([case.rand(results[case][name].labels) for case in chosen])
        n_right = sum(results[case][name].k == case.k for case in cases)
        seconds = sum(results[case][name].seconds for case in cases)
        print_row(name, *(f"{m[name]:.3f}" for m in means.values()), n_right, f"{seconds:.0f}")
    if by_kind and options.picture:
        panels = {
            KINDS[kind]: {"AutoCluster": np.mean([scores.pop(name) for name in ours])} | scores
            for kind, scores in means.items()
        }
        title = f"Agreement with the classes of {len(cases)} public data sets (mean adjusted Rand)"
        draw(options.picture, title, panels, "%.2f")
    pairs = product(results.values(), combinations(ours, 2))
    if agreements := [adjusted_rand_score(row[a].labels, row[b].labels) for row, (a, b) in pairs]:
        print(f"\nTwo seeds' labels agree at {np.mean(agreements):.3f}.")


def run_real(options):
    peers = {"UMAP and HDBSCAN": umap_hdbscan, "EVoC": evoc, "k-means, told k": kmeans_told_k}
    rng = np.random.default_rng(0)
    for n_rows, run in product(
        (300, 4200), [auto_cluster, *([] if options.alone else peers.values())]
    ):
        X = rng.normal(size=(n_rows, 100)) + 3 * rng.normal(size=(3, 100))[np.arange(n_rows) % 3]
        run(Case("text_warming", X.astype(np.float32), 1 + np.arange(n_rows) % 3))  # compiles
    compare(real(options.folder), peers, options, by_kind=True)


def run_groups(options):
    peers = {"HDBSCAN": hdbscan, "BIC sweep": lambda case: sweep(case)[0].predict(case.X)}
    compare(battery(options.folder), peers, options)


def run_generated(options):
    compare([Case(name, *rows) for name, rows in generate(100).items()], {}, options)


def run_long(options):
    peers = {
        "UMAP and HDBSCAN": umap_hdbscan,
        "k-means, told k": kmeans_told_k,
        "BIC sweep": lambda case: sweep(case)[0].predict(case.X),
    }
    compare([Case(f"table_{seed}", *long_groups(seed)) for seed in range(32)], peers, options)


def run_clouds(options):
    rng, n_one, others = np.random.default_rng(100), Counter(), []
    for seed, (n, d) in product(range(options.seeds), CLOUD_SIZES):
        Z, turn = rng.normal(size=(n, d)), np.linalg.qr(rng.normal(size=(d, d)))[0]
        clouds = {
            "round Gaussian": Z,
            "decaying Gaussian": Z[::-1] / np.arange(1, d + 1) ** rng.uniform(0.5, 1.5) @ turn,
            "box": rng.random((n, d)),
            "lognormal": rng.lognormal(size=(n, d)),
            "two factors in noise": Z + rng.normal(size=(n, 2)) @ (turn[:2] * [[6], [2]] * d**0.5),
        }
        for name, X in clouds.items():
            k = AutoCluster(random_state=seed).fit(X).n_clusters_
            n_one[name] += k == 1
            others += [f"{name} {n} x {d}: {k}"] * (k > 1)
    print_header("cloud", f"one group, of {options.seeds * len(CLOUD_SIZES)} draws")
    for name, count in n_one.items():
        print_row(name, count)
    print("\nMore groups:", "; ".join(others) or "never")


def run_noise(options):
    print_header("F1 of the noise", "`noise=True`", "HDBSCAN", "with `min_samples=5`")
    for case in battery(options.folder):
        if not case.classes.all():
            runs = [auto_cluster(case, seed, noise=True) for seed in range(options.seeds)]
            runs += [hdbscan(case), hdbscan(case, 5)]
            *ours, default, small = (f1_score(case.classes == 0, labels < 0) for labels in runs)
            print_row(case.name, *(f"{f1:.2f}" for f1 in (np.mean(ours), default, small)))


def is_degenerate(model, X):
    """Say whether a component has too few rows for its covariance, or owes it to the floor."""
    too_light = model.weights_.min() * len(X) < X.shape[1] + 1
    return too_light or np.linalg.eigvalsh(model.covariances_).min() < 2 * FLOOR


def run_mixtures(options):
    print_header("BIC (components)", "BIC sweep", "`GeneticGaussianMixture`", "gain")
    gains, total = [], 0
    for case in battery(options.folder):
        models = sweep(case)
        # Where the rows themselves are as thin as the floor, every fit counts.
        peer = next((model for model in models if not is_degenerate(model, case.X)), models[0])
        ours = GeneticGaussianMixture(reg_covar=FLOOR, random_state=0)
        total += Result.of(ours.fit_predict, case.X).seconds
        gains.append(peer.bic(case.X) - ours.bic(case.X))
        print_row(
            case.name,
            f"{peer.bic(case.X):.1f} ({peer.n_components})",
            f"{ours.bic(case.X):.1f} ({ours.n_clusters_} {ours.covariance_type_})",
            f"{gains[-1]:.1f}",
        )
    gains = np.array(gains)
    print(
        f"\nOf {len(gains)} sets, the search's BIC is lower on {(gains > TIE).sum()} and higher on "
        f"{(gains < -TIE).sum()}, in {total:.0f} s."
    )


def run_squares(options):
    import sum_of_squares  # needs bkmeans

    if (options.folder / sum_of_squares.GRID).exists():
        print()
        sum_of_squares.report(options.folder)
    else:
        print(f"\nNo sums of squares: {options.folder} lacks the files of sum_of_squares.py.")


PARTS = {
    run.__name__.removeprefix("run_"): run
    for run in (
        run_real,
        run_groups,
        run_generated,
        run_long,
        run_clouds,
        run_noise,
        run_mixtures,
        run_squares,
    )
}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", type=int, default=1, help="runs of AutoCluster on each set")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS, metavar="PART")
    parser.add_argument("--only", default="", help="keep the sets with this in their name")
    parser.add_argument("--alone", action="store_true", help="leave the peers out")
    parser.add_argument("--picture", type=Path, help="draw the scores on the real sets here")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for part in options.parts:
        PARTS[part](options)


if __name__ == "__main__":
    main()
