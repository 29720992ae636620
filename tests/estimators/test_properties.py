"""Seeded property tests over all estimators."""

from itertools import product

import numpy as np
import pytest
from scipy.sparse import csr_array
from sklearn.metrics import adjusted_rand_score, homogeneity_score

from tests.catalogue import NAMES, assert_finite, make

pytestmark = pytest.mark.filterwarnings(
    "ignore::sklearn.exceptions.ConvergenceWarning", "error::RuntimeWarning"
)

# Its logistic regression has a penalty of fixed size.
SCALE_DEPENDENT = {"AugmentedKMeans"}
REFUSALS = r"fewer rows than clusters|at least two rows|too (large|small) for float"


def awkward_table(rng):
    """Draw a small table with ties, outliers, and columns of any scale and offset."""
    shape = rng.choice([1, 2, 3, 5, 12, 60]), rng.choice([1, 2, 4])
    X = [rng.normal(size=shape), rng.standard_cauchy(shape) ** 3, rng.integers(3, size=shape)]
    X = X[rng.integers(3)] * 10.0 ** rng.choice([-30, -10, -3, 0, 0, 0, 3, 10, 20], shape[1])
    X += rng.choice([0, 0, 1, 1e6]) * np.abs(X).max()
    weights = rng.exponential(size=len(X)) ** 4 * 10.0 ** rng.choice([-4, 0, 4])
    weights[1:] *= rng.random(len(X) - 1) < 0.7
    dtype = np.float32 if rng.random() < 0.5 and np.abs(X).max() < 1e38 else np.float64
    return X.astype(dtype), weights + 1e-6 * (weights > 0) if rng.random() < 0.4 else None


def fit_or_refusal(model, X, weights):
    try:
        return model.fit(X, sample_weight=weights)
    except ValueError as error:
        return error


@pytest.mark.slow_but("KMeans")
@pytest.mark.parametrize("name", NAMES)
def test_finite_input_gives_finite_results_or_a_clear_refusal(name):
    n_fitted = 0
    for seed in range(30):
        rng = np.random.default_rng(seed)
        X, weights = awkward_table(rng)
        print(f"{seed=}")
        outcome = fit_or_refusal(make(name, int(rng.integers(1, 4))), X, weights)
        if isinstance(outcome, ValueError):
            with pytest.raises(ValueError, match=REFUSALS):
                raise outcome
        else:
            assert_finite(outcome, X)
            n_fitted += 1
    assert n_fitted >= 10


def touching_groups(seed):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(150, 2)) + np.array([[0, 0], [5, 1], [1, 9]])[np.arange(150) % 3]


@pytest.mark.slow_for("AutoCluster")
@pytest.mark.parametrize("name", NAMES)
def test_shifting_and_scaling_change_no_partition(name):
    X = touching_groups(0)
    factor = 1 if name in SCALE_DEPENDENT else 1 / 37
    moved = make(name).fit_predict(X * factor + [1000, -50])
    assert adjusted_rand_score(make(name).fit_predict(X), moved) == 1


@pytest.mark.slow_for("AutoCluster")
@pytest.mark.parametrize("name", NAMES)
def test_the_cpu_backends_agree(name):
    X = touching_groups(1)
    reference, fused = (make(name, backend=each).fit_predict(X) for each in ("numpy", "cpu"))
    assert adjusted_rand_score(reference, fused) == 1


# What is tried beside every mix of metric, missing values, weights and sparse rows.
SETTINGS = [
    ("AutoCluster", {"noise": True}),
    *((name, {}) for name in NAMES),
    ("GaussianMixture", {"covariance_type": "diag"}),
    ("GaussianMixture", {"covariance_type": "tied"}),
]
OPTIONS = {
    "cosine": {"metric": "cosine"},
    "missing": {"missing": "use"},
    "weights": {},
    "sparse": {},
}


def crossings():
    """Yield each estimator with each set of options that it takes together."""
    for (name, setting), *flags in product(SETTINGS, *[[False, True]] * len(OPTIONS)):
        chosen = [option for option, flag in zip(OPTIONS, flags, strict=True) if flag]
        parameters = setting | {k: v for option in chosen for k, v in OPTIONS[option].items()}
        model = make(name)
        if (
            (chosen or setting)
            and name not in SCALE_DEPENDENT
            and parameters.keys() <= model.get_params().keys()
            and ("sparse" not in chosen or model.__sklearn_tags__().input_tags.sparse)
            and ("missing" not in chosen or not {"cosine", "sparse"} & set(chosen))
        ):
            words = [*(f"{key}={value}" for key, value in setting.items()), *chosen]
            yield pytest.param(name, parameters, chosen, id="-".join([name, *words]))


@pytest.mark.slow_but("KMeans", "GaussianMixture")
@pytest.mark.parametrize(("name", "parameters", "options"), list(crossings()))
def test_a_change_of_unit_changes_no_label_under_any_options(name, parameters, options):
    rng, (n, d) = np.random.default_rng(0), (450, 12)
    groups = np.arange(n) % 3
    X = 8 * np.eye(3)[groups][:, np.arange(d) % 3] + rng.normal(size=(n, d))
    weights = rng.integers(1, 4, n) if "weights" in options else None
    if "sparse" in options:
        X[abs(X) < 1] = 0
    if "missing" in options:
        for row in X[:25]:
            row[rng.choice(d, 5, replace=False)] = np.nan

    def labels(unit):
        rows = X * unit * (rng.uniform(0.1, 10, (n, 1)) if "cosine" in options else 1)
        rows = csr_array(rows) if "sparse" in options else rows
        model = make(name, **parameters).fit(rows, sample_weight=weights)
        np.testing.assert_array_equal(model.predict(rows), model.labels_)
        return model.labels_

    first = labels(1)
    assert homogeneity_score(groups, first) > 0.9
    assert (first[:25] >= 0).mean() > 0.5
    for unit in 0.01, 3e4:
        other = labels(unit)
        assert adjusted_rand_score(first, other) == 1
        np.testing.assert_array_equal(first < 0, other < 0)
