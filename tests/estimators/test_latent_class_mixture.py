import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special, stats
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import adjusted_rand_score
from threadpoolctl import threadpool_limits

from gpucluster import LatentClassMixture, describe
from gpucluster.backend import latent_pass, select_backend
from gpucluster.data import opened
from gpucluster.data.mixed.inference import infer_schema
from gpucluster.data.mixed.schema import CodedReading
from gpucluster.data.mixed.totals import layout_of
from gpucluster.search.latent_search import class_partitions
from gpucluster.solvers import latent_model
from tests.mixed_tables import PERIODS, as_codes, customers

WHOLE, GROUPS = customers()
FRAME = WHOLE.mask(np.random.default_rng(1).random(WHOLE.shape) < 0.1)
CATEGORIES = ["plan", "pays", "town"]
PLAIN = {"smoothing": 0, "reg_covar": 0, "periods": PERIODS}
unconverged = pytest.mark.filterwarnings("ignore:EM did not converge")


def excess_length(kappa, length):
    return special.i1e(kappa) / special.i0e(kappa) - length


def naive_step(frame, responsibilities):
    """Return each row's log(weight * density) under the classes that maximise the likelihood."""
    joint = np.log(responsibilities.mean(axis=0)) + np.zeros((len(frame), 1))
    for name, cells in frame.items():
        seen = cells.notna().to_numpy()
        for k, r in enumerate(responsibilities[seen].T):
            x = cells[seen].to_numpy()
            if name in CATEGORIES:
                joint[seen, k] += np.log([r[x == level].sum() / r.sum() for level in x])
            elif name == "spend":
                mean = np.average(x, weights=r)
                deviation = np.average((x - mean) ** 2, weights=r) ** 0.5
                joint[seen, k] += stats.norm.logpdf(x, mean, deviation)
            else:
                resultant = np.average(np.exp(1j * x * np.pi / 12), weights=r)
                kappa = optimize.brentq(excess_length, 0, 1e9, args=(abs(resultant),))
                density = stats.vonmises.logpdf(x * np.pi / 12, kappa, np.angle(resultant))
                joint[seen, k] += density + np.log(np.pi / 12)
    return joint


@unconverged
@pytest.mark.parametrize("dense_ratio", [0, 100], ids=["sparse", "dense"])
def test_em_follows_the_naive_formulas(backend_name, monkeypatch, dense_ratio):
    monkeypatch.setattr(latent_pass, "DENSE_RATIO", dense_ratio)
    monkeypatch.setattr(latent_pass, "CACHED_VALUES", 512)
    frame, rng = FRAME[:120], np.random.default_rng(0)
    start = np.where(rng.random(120) < 0.3, GROUPS[:120], rng.integers(3, size=120))
    responsibilities = np.eye(3)[start]
    for _ in range(3):
        joint = naive_step(frame, responsibilities)
        before, responsibilities = responsibilities, special.softmax(joint, axis=1)
    model = LatentClassMixture(labels_init=start, max_iter=2, backend=backend_name, **PLAIN).fit(
        frame
    )
    densities, order = special.logsumexp(joint, axis=1), np.argsort(-before.sum(axis=0))
    assert_allclose(model.score_samples(frame), densities, atol=1e-4)
    assert_allclose(model.predict_proba(frame), responsibilities[:, order], atol=1e-5)
    n_parameters = 3 * (3 * 2 + 2 + 2) + 2
    assert model.bic(frame) == pytest.approx(n_parameters * np.log(120) - 2 * densities.sum())
    entropy = special.entr(responsibilities).sum()
    assert model.icl(frame) - model.bic(frame) == pytest.approx(2 * entropy, rel=1e-4)


@pytest.mark.parametrize("kappa", [0.01, 1, 3, 25, 1e3, 1e7])
def test_a_concentration_is_the_likeliest_at_any_size(kappa):
    angles = np.random.default_rng(0).vonmises(3, kappa, 500)
    model = LatentClassMixture(1, **PLAIN | {"periods": {0: 2 * np.pi}}).fit(angles[:, None])
    expected, direction, _ = stats.vonmises.fit(angles, fscale=1)
    assert model.concentrations_[0, 0] == pytest.approx(expected, rel=1e-4)
    densities = stats.vonmises.logpdf(angles, model.concentrations_[0, 0], direction)
    assert_allclose(model.score_samples(angles[:, None]), densities, atol=1e-6)


def test_a_weight_of_two_is_a_repeated_row():
    weights = 1 + np.arange(300) % 2
    rows = np.arange(300).repeat(weights)
    weighted = LatentClassMixture(labels_init=GROUPS, **PLAIN).fit(FRAME, sample_weight=weights)
    repeated = LatentClassMixture(labels_init=GROUPS[rows], **PLAIN).fit(FRAME.iloc[rows])
    assert_allclose(weighted.score_samples(FRAME), repeated.score_samples(FRAME), atol=1e-6)


def test_finds_the_number_of_classes_and_their_probabilities():
    model = LatentClassMixture(periods=PERIODS, random_state=0).fit(FRAME)
    assert model.n_clusters_ == 3 == min(model.criterion_by_k_, key=model.criterion_by_k_.get)
    assert adjusted_rand_score(GROUPS, model.labels_) > 0.95
    for name in CATEGORIES:
        shares = pd.crosstab(model.labels_, FRAME[name], normalize="index")
        assert_allclose(model.category_probabilities_[name], shares, atol=0.02)


def test_unrelated_answers_are_one_class():
    answers = np.random.default_rng(0).choice(list("abc"), (1500, 4))
    assert LatentClassMixture(max_clusters=8, random_state=0).fit(answers).n_clusters_ == 1


def test_a_model_that_finds_dummies_takes_them_for_their_categories(monkeypatch):
    monkeypatch.setattr(LatentClassMixture, "_finds_dummies", True)
    model = LatentClassMixture(labels_init=GROUPS, periods=PERIODS)
    expected, dummies = model.fit(WHOLE).score_samples(WHOLE), pd.get_dummies(WHOLE)
    assert_allclose(model.fit(dummies).score_samples(dummies), expected)
    assert list(model.category_probabilities_) == CATEGORIES
    assert "plan: monthly, " in repr(describe(model, dummies))


def planted(n, k, n_columns, seed=0):
    rng, groups = np.random.default_rng(seed), np.arange(n) % k
    modes = rng.integers(4, size=(k, n_columns))[groups]
    return np.where(rng.random(modes.shape) < 0.7, modes, rng.integers(4, size=modes.shape)), groups


def test_the_search_reaches_a_size_that_no_start_has():
    X, groups = planted(1500, 11, 20)
    model = LatentClassMixture(categorical_features=range(20), n_init=6, random_state=0).fit(X)
    assert model.n_clusters_ == 11
    assert adjusted_rand_score(groups, model.labels_) > 0.95


def test_a_column_of_many_levels_costs_no_memory_for_each_and_hides_no_class():
    X, groups = planted(30_000, 3, 8)
    X[:, 0] = np.random.default_rng(1).integers(2000, size=len(X))
    model = LatentClassMixture(
        categorical_features=range(8), max_clusters=6, search_size=2000, tol=1e-3, random_state=0
    )
    tracemalloc.start()
    model.fit(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < len(X) * 2000 * 8 / 4
    assert model.n_clusters_ == 3
    assert adjusted_rand_score(groups, model.labels_) > 0.8


def test_the_thread_count_changes_no_bit():
    X, fits = planted(6000, 3, 12)[0], []
    for n_threads in 1, 2:
        with threadpool_limits(n_threads):
            model = LatentClassMixture(
                3, categorical_features=range(12), patience=1, random_state=0
            )
            fits.append(model.fit(X).predict_proba(X))
    assert_array_equal(*fits)


def test_samples_follow_the_model():
    X, parameters = as_codes(FRAME)
    model = LatentClassMixture(labels_init=GROUPS, random_state=0, **parameters).fit(X)
    rows, labels = model.sample(6000)
    again = LatentClassMixture(labels_init=labels, **parameters).fit(rows)
    mine, theirs = (np.argsort(each.means_[:, 0]) for each in (model, again))
    for name in "weights_", "means_", "variances_", "concentrations_":
        assert_allclose(getattr(again, name)[theirs], getattr(model, name)[mine], rtol=0.12)
    tables = again.category_probabilities_[0][theirs], model.category_probabilities_[0][mine]
    assert_allclose(*tables, atol=0.03)


def test_imputes_each_kind_of_column(backend_name):
    (X, parameters), whole = as_codes(FRAME), as_codes(WHOLE)[0]
    backend, missing = select_backend(backend_name), np.isnan(X)
    model = LatentClassMixture(labels_init=GROUPS, backend=backend_name, **parameters).fit(X)
    filled = backend.download(model.impute(backend.upload(X)))
    assert_array_equal(filled[~missing], X[~missing])
    errors = filled - whole
    assert np.mean(errors[missing[:, 0], 0] == 0) > 0.85
    assert errors[missing[:, 1], 1].std() < 60
    assert ((errors[missing[:, 2], 2] + 12) % 24 - 12).std() < 1.8


def test_a_bad_start_is_refused_and_a_short_search_warns():
    for init in GROUPS[:5], GROUPS + 1, GROUPS / 2, GROUPS * 0 - 1:
        with pytest.raises(ValueError, match="init"):
            LatentClassMixture(3, labels_init=init).fit(FRAME)
    with pytest.warns(ConvergenceWarning, match="max_time"):
        LatentClassMixture(3, max_time=1e-9).fit(FRAME)


def test_partitions_of_many_sizes_and_the_model_of_one():
    X, groups = planted(900, 5, 16)
    schema = infer_schema(X, range(16), None, codes=True)
    with opened(X, None, "numpy", reading=CodedReading(schema=schema)) as rows:
        labels = class_partitions(rows, schema, np.array([2, 5, 12]), np.random.default_rng(0))
        classes = latent_model.of_partition(rows, layout_of(schema), groups, smoothing=0)
        joint = latent_model.log_joint(layout_of(schema), classes, rows.chunk)
    assert (labels.max(axis=1) + 1).tolist() == [2, 5, 12]
    assert adjusted_rand_score(groups, labels[1]) > 0.95
    shares = (X[groups == 0] == X[0]).mean(axis=0)
    assert joint[0, 0] == pytest.approx(np.log(shares).sum() + np.log(1 / 5))
