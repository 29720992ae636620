"""missing="use", from the estimators down, wherever the rows live."""

import warnings

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score
from sklearn.utils import get_tags

import gpucluster
from gpucluster import GaussianMixture, GeneticGaussianMixture, GeneticKMeans, KMeans
from gpucluster.data import as_table, importance_sample, opened
from gpucluster.data.reading import Reading
from gpucluster.estimators.gaussian_mixture import INIT_PARAMS
from gpucluster.solvers.covariance import COVARIANCE_TYPES
from tests.backend.test_missing import expectation
from tests.catalogue import blobs

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

RNG = np.random.default_rng(0)
CLASSES = RNG.integers(3, size=300)
MEANS = 100 + 6.0 * np.array([[0, 1, 2, 0], [1, 2, 0, 2], [2, 0, 1, 1]])
WHOLE = MEANS[CLASSES] + RNG.normal(size=(300, 4)) @ (np.eye(4) + 0.3 * RNG.normal(size=(4, 4)))
X = np.where(RNG.random(WHOLE.shape) < 0.25, np.nan, WHOLE)
X[:100], X[-1] = WHOLE[:100], np.nan  # so that some chunks have no missing value
WEIGHTS = RNG.integers(3, size=300).astype(float)
USE = Reading(missing="use")
MODELS = {
    "KMeans": lambda **options: KMeans(3, n_init=3, **options),
    "GeneticKMeans": lambda **options: GeneticKMeans(
        3, population_size=4, patience=2, search_size=200, **options
    ),
    "GaussianMixture": lambda **options: GaussianMixture(3, n_init=3, **options),
    "GeneticGaussianMixture": lambda **options: GeneticGaussianMixture(
        max_clusters=5, population_size=4, patience=2, search_size=200, **options
    ),
}


@pytest.fixture(params=MODELS)
def make(request):
    defaults = {"missing": "use", "random_state": 0, "backend": "cpu"}
    return lambda **options: MODELS[request.param](**defaults | options)


def matrices(model):
    entries = COVARIANCE_TYPES[model.covariance_type_].expand(model.covariances_, 3, 4)
    return entries if entries.ndim == 3 else entries[:, :, None] * np.eye(4)


def stepped(kind, n_steps, rows=X, **options):
    """Return the mixture after so many steps from one fixed start."""
    unit = {"full": [np.eye(4)] * 3, "tied": np.eye(4), "diag": np.ones((3, 4))}
    model = GaussianMixture(
        3,
        covariance_type=kind,
        weights_init=[0.2, 0.3, 0.5],
        means_init=MEANS + 2,
        precisions_init=np.divide(unit.get(kind, np.ones(3)), 9),
        reg_covar=0,
        max_iter=n_steps,
        tol=0,
        missing="use",
        **options,
    )
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return model.fit(rows, sample_weight=WEIGHTS)


@pytest.mark.parametrize("kind", COVARIANCE_TYPES)
def test_one_em_step_matches_the_formula(backend_name, kind):
    model = stepped(kind, 1, backend=backend_name)
    log_density, p, filled, doubt = expectation(X, [0.2, 0.3, 0.5], MEANS + 2, [9 * np.eye(4)] * 3)
    r = WEIGHTS[:, None] * p
    counts = r.sum(axis=0)
    means = np.einsum("nk,nkd->kd", r, filled) / counts[:, None]
    z = filled - means
    scatter = np.einsum("nk,nkij->kij", r, z[..., None] * z[..., None, :] + doubt)
    variances = scatter.diagonal(axis1=1, axis2=2) / counts[:, None]
    expected = {
        "full": scatter / counts[:, None, None],
        "tied": scatter.sum(axis=0) / counts.sum(),
        "diag": variances,
        "spherical": variances.mean(axis=1),
    }
    assert_allclose(model.lower_bound_, np.average(log_density, weights=WEIGHTS), rtol=1e-12)
    assert_allclose(model.weights_, counts / counts.sum(), rtol=1e-10)
    assert_allclose(model.means_, means, rtol=1e-12)
    assert_allclose(model.covariances_, expected[kind], rtol=1e-9)


@pytest.mark.parametrize("kind", COVARIANCE_TYPES)
def test_the_likelihood_never_falls_and_results_match_the_formula(kind):
    model = stepped(kind, 25, backend="cpu")
    assert np.diff(model.lower_bounds_).min() > -1e-12
    log_density, p, filled, _ = expectation(X, model.weights_, model.means_, matrices(model))
    assert_allclose(model.score_samples(X), log_density, atol=1e-9)
    assert_allclose(model.predict_proba(X), p, atol=1e-9)
    assert_array_equal(model.labels_, p.argmax(axis=1))
    assert_allclose(model.impute(X), np.einsum("nk,nkd->nd", p, filled), rtol=1e-11)
    n_parameters = COVARIANCE_TYPES[kind].n_parameters(3, 4)
    assert_allclose(model.bic(X), n_parameters * np.log(300) - 2 * log_density.sum())
    assert_allclose(model.predict_proba(X[-1:])[0], model.weights_)


def test_every_store_gives_the_same_models(store):
    mixture, expected = stepped("full", 3, store(X)), stepped("full", 3, backend="numpy")
    assert_allclose(mixture.covariances_, expected.covariances_, rtol=1e-9)
    assert_allclose(np.asarray(mixture.impute(store(X))), expected.impute(X), rtol=1e-11)
    model = KMeans(3, tol=0, missing="use", random_state=0).fit(store(X))
    labels = np.asarray(model.labels_)
    assert_allclose(model.cluster_centers_, [np.nanmean(X[labels == k], axis=0) for k in range(3)])
    squares = np.nansum((X[:, None] - model.cluster_centers_) ** 2, axis=2)
    assert_array_equal(labels, squares.argmin(axis=1))
    assert_allclose(np.asarray(model.transform(store(X))) ** 2, squares, atol=1e-9)
    assert_allclose([model.inertia_, -model.score(store(X))], squares.min(axis=1).sum())


def test_summaries_and_samples_use_the_observed_cells(store):
    rounded = X.round() * [1, 2, 3, 4]
    with opened(as_table(store(rounded)), WEIGHTS, "cpu", reading=USE) as rows:
        repeated = rounded.repeat(WEIGHTS.astype(int), axis=0)
        assert rows.has_missing
        assert_allclose(rows.summary.mean, np.nanmean(repeated, axis=0))
        assert_allclose(rows.summary.variance, np.nanvar(repeated, axis=0))
        assert_allclose(rows.bounds(), [np.nanmin(repeated, 0), np.nanmax(repeated, 0)])
        assert_allclose(rows.units, np.nanstd(repeated, axis=0), rtol=0.5)
        assert_allclose(rows.steps, [1, 2, 3, 4])
        sample = importance_sample(rows, 150, np.random.default_rng(0))
        assert sample.has_missing
        assert np.isnan(sample.chunk.block.X).any()


def test_every_backend_gives_the_same_scales(backend_name):
    spread = np.where(np.arange(4) == 1, X + 1000 * CLASSES[:, None], X)
    with opened(spread, 9 * WEIGHTS, backend_name, reading=USE) as rows:
        for column, values in enumerate(spread.T):
            seen = ~np.isnan(values)
            with opened(values[seen, None], 9 * WEIGHTS[seen], "numpy") as alone:
                assert_allclose(rows.units[column], alone.units[0])
                assert_allclose(rows.steps[column], alone.steps[0])
                assert_allclose(np.array(rows.bounds())[:, column], np.ravel(alone.bounds()))


def test_bounds_pass_over_a_column_that_is_nearly_all_missing():
    table = np.c_[np.arange(5000.0), np.full(5000, np.nan)]
    table[[7, 9], 1] = 50, 60
    with opened(table, None, "numpy", reading=USE) as rows:
        assert_allclose(rows.bounds(), [[0, 50], [4999, 60]])


@pytest.mark.slow_for("GeneticGaussianMixture-cupy")
def test_each_estimator_finds_the_groups(make, backend_name):
    model = make(backend=backend_name).fit(X.astype(np.float32))
    assert adjusted_rand_score(CLASSES, model.labels_) > 0.9
    assert_array_equal(model.predict(X), model.labels_)


@pytest.mark.parametrize("start", INIT_PARAMS)
def test_every_start_takes_missing_values(start):
    model = GaussianMixture(3, init_params=start, n_init=4, missing="use", random_state=0)
    best = stepped("full", 25).score(X)
    assert model.set_params(tol=1e-6, max_iter=999, backend="cpu").fit(X).score(X) > best - 0.3


def test_with_no_missing_value_the_option_changes_no_bit(make, tmp_path):
    plain, model = (make(missing=m).fit(WHOLE, sample_weight=WEIGHTS) for m in ("error", "use"))
    for name, value in vars(plain).items():
        if name.endswith("_"):
            assert_array_equal(getattr(model, name), value)
    assert adjusted_rand_score(CLASSES, model.predict(X)) > 0.9
    gpucluster.save(model, tmp_path / "model")
    assert_array_equal(gpucluster.load(tmp_path / "model").predict(X), model.predict(X))
    assert (get_tags(plain).input_tags.allow_nan, get_tags(model).input_tags.allow_nan) == (0, 1)
    with pytest.raises(ValueError, match=r'NaN at row 10\d, column \d.*missing="use"'):
        plain.predict(X)


@pytest.mark.parametrize(
    "convert",
    [
        lambda A: np.ma.masked_equal(np.nan_to_num(A).astype(int), 0),
        lambda A: da.ma.masked_equal(da.from_array(np.nan_to_num(A).astype(int), 100), 0),
        lambda A: pd.DataFrame(A).astype("Int64"),
        lambda A: pd.DataFrame(A).astype("Float64").astype(object),
        lambda A: pd.DataFrame(A).astype("Float64").to_numpy(object),
        lambda A: np.where(np.isnan(A), None, A).tolist(),
    ],
)
def test_every_mark_of_a_missing_cell(convert):
    model = KMeans(3, missing="use", random_state=0)
    expected = model.fit(X.round()).cluster_centers_
    assert_allclose(model.fit(convert(X.round())).cluster_centers_, expected, rtol=1e-12)
    with pytest.raises(ValueError, match='missing="use"'):
        KMeans(3).fit(convert(X.round()))


def test_impute_keeps_every_observed_bit_whatever_the_option():
    narrow = (X - 106).astype(np.float32)
    filled = GaussianMixture(3, random_state=0).fit(WHOLE - 106).impute(narrow)
    missing = np.isnan(narrow)
    assert filled.dtype == np.float32
    assert_array_equal(filled[~missing], narrow[~missing])
    assert np.abs(filled + 106 - WHOLE)[missing].mean() < 0.3 * WHOLE.std()


def test_partial_fit_keeps_each_coordinate_the_mean_of_its_cells():
    model, labels = KMeans(3, tol=0, missing="use", random_state=0).fit(X[:100]), []
    labels.append(model.labels_)
    for batch in np.split(X[100:], [1, 100, 199]):
        labels.append(model.predict(batch))
        model.partial_fit(batch)
    labels = np.concatenate(labels)
    assert_allclose(model.cluster_centers_, [np.nanmean(X[labels == k], axis=0) for k in range(3)])


def test_partial_fit_of_a_mixture_learns_from_batches_that_lack_a_column():
    model = GaussianMixture(3, missing="use", random_state=0).fit(WHOLE[:40])
    before = model.score(WHOLE)
    for index, batch in enumerate(np.split(X[40:], 5)):
        model.partial_fit(np.where(np.arange(4) == index, np.nan, batch))
    assert model.score(WHOLE) > before


def test_a_cluster_with_no_value_in_a_column_takes_the_columns_mean():
    rows = WHOLE.copy()
    rows[CLASSES == 0, 2] = np.nan
    model = KMeans(3, init=MEANS, missing="use").fit(rows)
    assert_allclose(model.cluster_centers_[0, 2], np.nanmean(rows[:, 2]))


def test_a_column_with_no_value_is_named(make):
    frame = pd.DataFrame(X, columns=list("abcd"))
    with pytest.raises(ValueError, match="no value in columns 'b', 'd'"):
        make().fit(frame.assign(b=np.nan, d=np.nan))
    with pytest.raises(ValueError, match="no value in column 2"):
        make().fit(X, sample_weight=np.isnan(X[:, 2]))


@pytest.mark.parametrize(
    ("rows", "metric", "message"),
    [
        (X, "cosine", 'missing="use" and metric="euclidean"'),
        (sparse.csr_array(X), "euclidean", 'missing="use" and dense rows'),
        (np.vstack([X, [np.nan, np.inf, 0, 0]]), "euclidean", "infinity at row 300, column 1"),
        (np.vstack([X, [np.nan, 1e200, 0, 0]]), "euclidean", "too large"),
    ],
)
def test_what_cannot_be_used_is_refused_with_the_remedy(rows, metric, message):
    with pytest.raises(ValueError, match=message):
        KMeans(3, metric=metric, missing="use").fit(rows)


def test_a_seed_borrows_its_missing_cells_from_its_own_group(backend_name):
    with opened(X, None, backend_name, reading=USE) as rows:
        (some,) = np.nonzero(np.isnan(X).sum(axis=1) == 1)
        points = rows.backend.download(rows.take(some).X)
    assert_allclose(np.where(np.isnan(X[some]), np.nan, points), X[some])
    medians = np.where(np.isnan(X[some]), np.nanmedian(X, axis=0), X[some])
    assert abs(points - WHOLE[some]).mean() < 0.4 * abs(medians - WHOLE[some]).mean()


def test_a_donors_own_missing_do_not_bring_it_near_the_middle_group():
    whole, groups = blobs(600, 4, 3)
    incomplete = np.where(np.random.default_rng(0).random(whole.shape) < 0.4, np.nan, whole)
    (some,) = np.nonzero(~np.isnan(incomplete).all(axis=1))
    with opened(incomplete, None, "numpy", reading=USE) as rows:
        assert abs(rows.take(some).X - 20 * groups[some, None]).max() < 6


def test_many_centres_in_wide_rows():
    rng, classes = np.random.default_rng(0), np.arange(1400) % 70
    table = rng.normal(size=(70, 520))[classes] + 0.1 * rng.normal(size=(1400, 520))
    table[rng.random(table.shape) < 0.1] = np.nan
    model = KMeans(70, missing="use", backend="cpu", random_state=0).fit(table)
    assert adjusted_rand_score(classes, model.labels_) > 0.95


def test_no_value_is_read_from_under_a_mask():
    rows = np.ma.masked_greater([[1.0, 2.0], [3.0, 99.0], [99.0, 4.0]], 50)
    model = gpucluster.KMeans(1, missing="use")
    np.testing.assert_allclose(model.fit(list(rows)).cluster_centers_, [[2, 3]])
    with pytest.raises(ValueError, match="sample_weight has masked entries"):
        model.fit(rows, sample_weight=rows[:, 0])
