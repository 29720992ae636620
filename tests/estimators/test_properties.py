"""Seeded property tests over all estimators."""

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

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
