"""Fit the weights of AutoCluster's score, and find the critical value of its test.

    python benchmarks/fit_score.py weights DATA_FOLDER [--cache FILE]
    python benchmarks/fit_score.py critical [--seeds N]

Each training set gives a population of candidates. The softmax of their scores is fitted to the
softmax of their adjusted Rand indices with the classes. The sets are those of labelled_sets.py,
random subsets of the real ones' classes, and generated tables and shapes.

`weights` writes gpucluster/autocluster/weights.csv. It also fits without each fold of the data sets
in turn, and writes folds.csv here, so that quality.py scores no set with weights that have seen it.
"""

import argparse
import pickle
import warnings
import zlib
from itertools import product
from pathlib import Path

import generated_shapes as shapes
import generated_tables as tables
import numpy as np
import pandas as pd
from labelled_sets import Case, battery, real
from scipy.optimize import minimize
from scipy.special import log_softmax, softmax

from gpucluster.autocluster import null, score
from gpucluster.autocluster.measures import measure
from gpucluster.autocluster.population import propose
from gpucluster.autocluster.sample import Sample, Source
from gpucluster.autocluster.search import SAMPLE_ROWS
from gpucluster.autocluster.views import views_of
from gpucluster.backend import select_backend
from gpucluster.data import open_rows
from gpucluster.solvers.clock import Clock

FOLDS = Path(__file__).with_name("folds.csv")
N_FOLDS = 8
TEMPERATURE = 0.05  # of the adjusted Rand index
MISCOUNT = (
    0.05  # its price for each factor of e in the number of groups, as it hardly sees small ones
)
RIDGE = 1.0  # on the weights of standardised terms
CLOUD_SIZES = [*product((60, 200, 1000), (1, 2, 3, 8, 30, 300)), (3000, 5), (3000, 60)]


def fold_of(name):
    """A set's subsets are in its fold, and so is its twin in another collection."""
    return zlib.crc32(name.split("_")[-1].encode()) % N_FOLDS


def training_sets(folder):
    """Yield each set with its weight in the fit."""
    for case in real(folder):
        yield case, 1.0
        yield from ((subset, 0.4) for seed in range(2) if (subset := some_classes(case, seed)))
    yield from ((case, 0.7) for case in battery(folder))
    for name, (X, classes) in shapes.generate(100).items():
        if classes.max() > 1:
            yield Case(f"shape_{name}", X, classes), 0.3
    yield from ((Case(f"long_{seed}", *shapes.long_groups(100 + seed)), 0.3) for seed in range(12))
    draws = {tables.gaussian_groups: 100, tables.random_topics: 20, tables.drifting_states: 12}
    draws |= {tables.amid_noise: 16, tables.spending: 6, tables.replicates: 16}
    for draw, count in draws.items():
        for seed in range(count):
            X, groups = draw(seed)
            yield Case(f"{draw.__name__}_{seed}", X, groups + 1), 0.25


def some_classes(case, seed):
    """Return some rows of some of a set's classes, in other proportions."""
    rng, classes = np.random.default_rng([seed, len(case.X)]), np.unique(case.classes)
    kept = rng.choice(classes, max(2, round(len(classes) ** rng.uniform(0.5, 1))), replace=False)
    chances = np.zeros(classes.max() + 1)
    chances[kept] = rng.lognormal(0, rng.choice([0, 0.7]), len(kept))
    rows = np.flatnonzero(rng.random(len(case.X)) < chances[case.classes] / chances.max())
    rows = rng.permutation(rows)[: int(max(15 * len(kept), tables.log_uniform(rng, 120, 2000)))]
    return len(rows) >= 50 and Case(f"subset{seed}_{case.name}", case.X[rows], case.classes[rows])


def sample_of(X, rng):
    rows = open_rows(X.astype(np.float64), None, select_backend("cpu"))
    return Sample.of(Source.of(rows, rows, Clock(), rng), SAMPLE_ROWS, 1, rng)


def measured(case):
    """Return the measures of a set's candidates, and their adjusted Rand with its classes."""
    backend, rng = select_backend("cpu"), np.random.default_rng(1234)
    sample = sample_of(case.X, rng)
    views = views_of(backend, sample.X, sample.ties.spreads, sample.spherical, Clock())
    population = propose(backend, views, None, Clock(), rng)
    labels, drawn = population.labels, Case("", sample.X, case.classes[sample.positions])
    measures = measure(population, population.pairs.adjusted_rand(labels, labels))
    miscounts = abs(np.log((labels.max(axis=1) + 1) / drawn.k))
    return measures, np.array([drawn.rand(each) for each in labels]) - MISCOUNT * miscounts


def fitted(problems, terms):
    """Minimise the cross-entropy, given (measures, adjusted Rand indices, weight) for each set."""
    values = [score.terms_of(measures, terms) for measures, _, _ in problems]
    values = [each - each.mean(axis=0) for each in values]
    spreads = np.vstack(values).std(axis=0)

    def loss(weights):
        total, slope = RIDGE * weights @ weights / 2, RIDGE * weights
        for X, (_, rand, weight) in zip(values, problems, strict=True):
            log_belief, target = log_softmax(X @ (weights / spreads)), softmax(rand / TEMPERATURE)
            total -= weight * target @ log_belief
            slope = slope + weight * (np.exp(log_belief) - target) @ X / spreads
        return total, slope

    return minimize(loss, np.zeros(len(terms)), jac=True, method="L-BFGS-B").x / spreads


def fit_weights(options):
    if options.cache and options.cache.exists():
        problems = pickle.loads(options.cache.read_bytes())
    else:
        problems = {c.name: (*measured(c), weight) for c, weight in training_sets(options.folder)}
        if options.cache:
            options.cache.write_bytes(pickle.dumps(problems))
    terms = pd.Index(score.shipped_weights(), name="term")
    folds = {
        fold: fitted([each for name, each in problems.items() if fold_of(name) != fold], terms)
        for fold in range(N_FOLDS)
    }
    pd.DataFrame(folds, terms).round(3).to_csv(FOLDS)
    pd.DataFrame({"weight": fitted([*problems.values()], terms)}, terms).round(3).to_csv(
        score.TABLE
    )
    print(f"Fitted {len(terms)} weights to {len(problems)} sets.")


def find_critical(options):
    backend, rng, found = select_backend("cpu"), np.random.default_rng(0), {}
    for seed, (n, d) in product(range(1000, 1000 + options.seeds), CLOUD_SIZES):
        for name, X in tables.clouds(seed, n, d).items():
            X = sample_of(X, rng).X
            found[f"{name} {n} x {d}, {seed}"] = null.statistic(backend, X, False, Clock(), rng)
    found = pd.Series(found).sort_values()
    print(found.tail(10).round(2).to_string())
    print(f"Of {len(found)} draws, 99% are below {found.quantile(0.99):.2f}.")
    print(f"{(found > null.CRITICAL).mean():.1%} are above the critical value of {null.CRITICAL}.")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    jobs = parser.add_subparsers(required=True)
    weights, critical = jobs.add_parser("weights"), jobs.add_parser("critical")
    weights.add_argument("folder", type=Path)
    weights.add_argument("--cache", type=Path, help="keep the measures here, or read them")
    weights.set_defaults(run=fit_weights)
    critical.add_argument("--seeds", type=int, default=6)
    critical.set_defaults(run=find_critical)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    options.run(options)


if __name__ == "__main__":
    main()
