import tracemalloc

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, OrdinalEncoder, StandardScaler

from gpucluster import describe
from gpucluster.data import TableView
from gpucluster.report import Trait, Value, explanation, tally
from tests.backend.cuda.devices import simulation
from tests.catalogue import NAMES, blobs, make

RNG = np.random.default_rng(0)
GROUPS = np.arange(300) % 3
# Group g is high in column g, and the last column is noise. Units and origins differ.
X = (RNG.normal(size=(300, 4)) + 12 * np.eye(3, 4)[GROUPS]) * [1, 1000, 0.01, 1] + [0, 1e9, 0, 5]
FRAME = pd.DataFrame(X, columns=list("abcd"))
KINDS = np.array(["ant", "bee", "cat"])[GROUPS]


@pytest.fixture(scope="module")
def model():
    return make_pipeline(StandardScaler(), make("KMeans")).fit(X)


def assert_naive(found, rows, labels):
    """Check sizes and traits against formulas on the whole table."""
    inside = labels >= 0
    assert found.n_outliers == (~inside).sum()
    for cluster in found.clusters:
        own = labels == cluster.cluster
        assert (cluster.size, cluster.share) == (own.sum(), own.mean())
        if not own.any() or own[inside].all():
            assert cluster.traits == []
            continue
        mean, others = np.nanmean(rows[own], 0), np.nanmean(rows[inside & ~own], 0)
        assert_allclose(found.means[cluster.cluster], mean)
        for trait in cluster.traits:
            j = found.columns.index(trait.column)
            effect = (mean[j] - others[j]) / np.nanstd(rows[inside, j])
            assert_allclose([trait.mean, trait.others], [mean[j], others[j]], atol=1e-12)
            assert_allclose(trait.effect, effect, rtol=1e-6)
        assert (labels[cluster.typical_rows] == cluster.cluster).all()


def test_figures_are_in_the_users_units_and_distances_in_the_models(model):
    found, labels = describe(model, X), model.predict(X)
    assert_naive(found, X, labels)
    centres = model[-1].cluster_centers_
    distances, between = cdist(centres, model[0].transform(X)), cdist(centres, centres)
    for j, cluster in enumerate(found.clusters):
        assert cluster.traits[0].column == f"column {GROUPS[labels == j][0] + 1}"
        assert "column 4" not in [trait.column for trait in cluster.traits]
        assert cluster.typical_rows == distances[j].argsort()[:3].tolist()
        assert cluster.nearest == between[j].argsort()[1]


@pytest.mark.parametrize("name", NAMES)
def test_every_estimator_is_described(name):
    rows = blobs(90, 2, 3)[0]
    model = make(name).fit(rows)
    found = describe(model, rows)
    assert_naive(found, rows, model.labels_)
    stability = getattr(model, "stability_", [None] * model.n_clusters_)
    assert [cluster.stability for cluster in found.clusters] == list(stability)


def test_a_cluster_amid_the_others_is_placed_by_the_column_that_divides_them():
    rows = np.c_[np.tile([-1.0, 1], 150), 10.0 * GROUPS]
    model = make("KMeans").fit(rows)
    assert describe(model, rows).clusters[model.labels_[1]].traits == [Trait("column 2", 10, 10, 0)]


def test_a_mixtures_typical_rows_do_not_depend_on_units():
    found = [describe(make("GaussianMixture").fit(rows), rows) for rows in (X, X / X.std(axis=0))]
    first, second = ({tuple(c.typical_rows) for c in one.clusters} for one in found)
    assert first == second


@pytest.mark.parametrize("store", ["mapped", "view", "dask", "list", "device"])
def test_where_the_rows_live_changes_nothing(store, model, tmp_path, monkeypatch):
    extra = {"kind": KINDS, "weight": X[:, 0] * 2, "note": [f"row {i}" for i in range(300)]}
    expected = describe(model, X, extra=extra)
    monkeypatch.setattr(explanation, "BLOCK_VALUES", 130)
    monkeypatch.setattr(explanation, "FAN_IN", 2)
    monkeypatch.setattr(tally, "MOST_VALUES", 50)
    np.save(tmp_path / "X.npy", X)
    if store == "device":
        with simulation():
            import cupy

            found = describe(model, cupy.asarray(X), extra=extra)
    else:
        rows = {
            "mapped": np.load(tmp_path / "X.npy", mmap_mode="r"),
            "view": TableView(X),
            "dask": da.from_array(X, chunks=((0, 1, 89, 0, 210), 2)),
            "list": X.tolist(),
        }[store]
        found = describe(model, rows, extra=extra)
    assert_naive(found, X, model.predict(X))
    assert found.to_frame().equals(expected.to_frame())
    assert found.clusters[0].examples == [f"row {i}" for i in found.clusters[0].typical_rows]


@pytest.mark.parametrize("library", ["pandas", "polars", "dask"])
def test_a_frames_other_columns_explain_too(library):
    model = make_pipeline(StandardScaler(), make("GaussianMixture")).fit(FRAME)
    frame = FRAME.iloc[:, ::-1].assign(
        kind=pd.Series(KINDS, dtype="category").where(np.arange(300) >= 30),
        code=pd.array(np.array([5, 9, 7])[GROUPS], "Int64"),
        price=RNG.normal(size=300) + 50 * (GROUPS == 1),
        coin=RNG.choice(["heads", "tails"], 300),
        noise=RNG.normal(size=300),
        tags=[[1, 2]] * 300,
    )
    convert = {"polars": pl.from_pandas, "dask": lambda f: dd.from_pandas(f, npartitions=4)}
    with dask.config.set({"dataframe.convert-string": False}):
        found = describe(model, convert.get(library, pd.DataFrame)(frame))
    ants, bees, cats = (found.clusters[j] for j in model.predict(FRAME[:3]))
    assert cats.extra[:2] == [Value("code", "7", 1.0, 0.0), Value("kind", "cat", 0.9, 0.0)]
    (price,) = (fact for fact in bees.extra if fact.column == "price")
    assert price.mean == pytest.approx(frame.price[GROUPS == 1].mean())
    assert {fact.column for fact in ants.extra} == {"kind", "code", "price"}


def test_outliers_are_counted_and_distort_nothing():
    rows = np.r_[blobs(90, 2, 3)[0], [[3e4, -3e4]]]
    model = make("GenFLTS").fit(rows)
    assert model.labels_[-1] == -1
    assert_naive(describe(model, rows), rows, model.labels_)


def test_missing_cells_are_passed_over_and_their_rows_are_not_typical(monkeypatch):
    monkeypatch.setattr(explanation, "BLOCK_VALUES", 130)
    rows = np.where(np.random.default_rng(1).random(X.shape) < 0.1, np.nan, X)
    rows[:40] = X[:40]
    model = make_pipeline(SimpleImputer(), StandardScaler(), make("KMeans")).fit(rows)
    assert_naive(describe(model, rows), rows, model.predict(rows))
    assert_naive(describe(model, np.ma.masked_invalid(rows)), rows, model.predict(rows))


@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_sparse_rows_are_described_as_their_dense_twins(metric, monkeypatch):
    monkeypatch.setattr(explanation, "BLOCK_VALUES", 130)
    rows = RNG.random((300, 12)) * (RNG.random((300, 12)) < 0.3) + 3 * np.eye(3, 12)[GROUPS]
    model = make("KMeans", metric=metric).fit(rows)
    found = describe(model, sparse.coo_array(rows))
    assert_naive(found, rows, model.labels_)
    assert found.to_frame().equals(describe(model, rows).to_frame())
    typical = cdist(model.cluster_centers_, rows, metric).argmin(axis=1)
    assert [cluster.typical_rows[0] for cluster in found.clusters] == typical.tolist()


def test_texts_are_described_by_their_words():
    texts = [f"the {kind} number{i}" for i, kind in enumerate(KINDS[:60])]
    model = make_pipeline(TfidfVectorizer(min_df=2), make("KMeans")).fit(texts)
    for cluster in describe(model, texts).clusters:
        assert cluster.examples[0] == texts[cluster.typical_rows[0]]
        assert cluster.traits[0].column == cluster.examples[0].split()[1]


def test_a_pipeline_may_pick_and_encode_columns():
    frame = FRAME.assign(kind=KINDS)
    encode = make_column_transformer((OneHotEncoder(), ["kind"]), (StandardScaler(), ["a"]))
    found = describe(make_pipeline(encode, make("KMeans")).fit(frame), frame)
    assert {str(cluster.extra[0]) for cluster in found.clusters} == {
        f"kind: {kind}, 100%" for kind in KINDS
    }
    pick = make_column_transformer((StandardScaler(), ["a", "b", "c"]))
    model = make_pipeline(pick, make("KMeans")).fit(FRAME)
    assert_naive(describe(model, FRAME), X, model.predict(FRAME))


def test_columns_scaled_beside_encoded_ones_keep_their_names_and_units():
    frame = FRAME.assign(kind=KINDS)
    encode = make_column_transformer((OneHotEncoder(), ["kind"]), (StandardScaler(), ["b", "a"]))
    model = make_pipeline(encode, make("KMeans")).fit(frame)
    found = describe(model, frame)
    assert found.columns[-2:] == ["b", "a"]
    expected = frame.groupby(model.predict(frame))[["b", "a"]].mean()
    np.testing.assert_allclose(found.means[:, -2:], expected)
    assert not {"a", "b"} & {fact.column for cluster in found.clusters for fact in cluster.extra}


@pytest.mark.parametrize("kind", ["passthrough", "nested", "nameless"])
def test_a_pipeline_of_any_shape_is_described(kind):
    frame, last = FRAME.assign(kind=KINDS), make("KMeans")
    nameless = make_column_transformer((FunctionTransformer(np.negative), list(FRAME)))
    steps, rows = {
        "passthrough": (["passthrough", last], FRAME),
        "nested": ([StandardScaler(), make_pipeline(StandardScaler(), last)], FRAME),
        "nameless": ([nameless, last], frame),
    }[kind]
    model = make_pipeline(*steps).fit(rows)
    sizes = [cluster.size for cluster in describe(model, frame).clusters]
    assert sizes == np.bincount(last.labels_).tolist()


def test_columns_of_one_name_are_refused():
    twice = FRAME.assign(kind=KINDS)[[*FRAME, "kind", "kind"]]
    with pytest.raises(ValueError, match=r"share the names \['kind'\]"):
        describe(make("KMeans").fit(FRAME), twice)


def test_a_users_text_is_inert_on_a_terminal_and_in_a_notebook():
    frame = FRAME.rename(columns={"a": "<b>a\x1b[2J"})
    kinds = [f"<i>{kind}\x07\n\u202e$x$" for kind in KINDS]
    found = describe(make("GaussianMixture").fit(frame), frame, extra={"<u>": kinds})
    assert all(line.isprintable() for line in str(found).split("\n"))
    page = found._repr_html_()
    assert "&lt;u&gt;: &lt;i&gt;ant" in page
    assert not any(markup in page for markup in ("<b>", "<i>", "<u>", "$x$", "\x1b"))


def test_a_trait_shows_the_digits_that_tell():
    assert str(Trait("mass", 5076.02, 3710.7, 1.7)) == "mass 5076 (+1365)"
    assert str(Trait("time", 1e9 + 0.25, 1e9 + 0.75, -1.0)) == "time 1000000000.25 (-0.50)"
    assert str(Value("kind", "bee", 0.998, 0.0)) == "kind: bee, >99%"


def test_columns_that_are_named_by_numbers_print_as_columns(model):
    found = describe(model, pd.DataFrame(X), extra={7: KINDS})
    assert found.columns == ["0", "1", "2", "3"]
    assert all(f"column {name}" in repr(found) for name in ("0 ", "1 ", "2 ", "7: ant"))
    vectors = blobs(60, 30, 3)[0]
    fitted = make("KMeans").fit(vectors)
    assert repr(describe(fitted, pd.DataFrame(vectors))) == repr(describe(fitted, vectors))


def test_many_clusters_print_their_largest():
    rows = RNG.random((900, 2))
    found = describe(make("KMeans", k=90).fit(rows), rows)
    *_, last = lines = found.lines(80, 20)
    assert len(lines) == 21
    assert last.startswith("71 smaller clusters hold")
    assert max(map(len, lines)) <= 80
    assert found.to_frame("polars")["size"].sum() == 900


def test_a_mistake_names_its_remedy(model):
    with pytest.raises(NotFittedError):
        describe(make("KMeans"), X)
    with pytest.raises(TypeError, match="and then X"):
        describe(X, model)
    with pytest.raises(ValueError, match="any others as extra"):
        describe(model, np.c_[X, X])
    with pytest.raises(ValueError, match="one value for each row"):
        describe(model, X, extra=KINDS[:5])
    with pytest.raises(TypeError, match="Name its columns"):
        describe(model, X, extra=X)
    with pytest.raises(ValueError, match="Pass the model's"):
        describe(make("KMeans").fit(FRAME), FRAME[["a", "b"]])


def test_a_name_that_ends_in_a_digit_is_kept_apart_from_its_mean():
    assert str(Trait("column 13", 1072, 555, 1.6)) == "column 13 = 1072 (+517)"
    assert str(Trait("proline", 1072, 555, 1.6)) == "proline 1072 (+517)"


@pytest.mark.parametrize("encoder", [OneHotEncoder, OrdinalEncoder])
@pytest.mark.parametrize("alone", [False, True])
def test_an_encoded_column_gives_one_fact(encoder, alone):
    frame = FRAME[["a"]].assign(kind=KINDS, kind_of_leg=np.where(GROUPS, "long", "short"))
    encode = make_column_transformer(
        (encoder(), ["kind", "kind_of_leg"]), (StandardScaler(), ["a"])
    )
    if alone:
        frame, encode = frame[["kind", "kind_of_leg"]], encoder()
    for cluster in describe(make_pipeline(encode, make("KMeans")).fit(frame), frame).clusters:
        facts = sorted(fact.column for fact in cluster.traits + cluster.extra)
        assert facts == ["a", "kind", "kind_of_leg"][alone:]


def test_a_column_that_is_also_given_as_extra_is_said_once():
    found = describe(make("GaussianMixture").fit(FRAME), FRAME, extra=FRAME[["a"]])
    assert repr(found).count(" a ") == 3


def test_every_column_that_is_asked_for_is_shown(model):
    rng = np.random.default_rng(1)
    extra = {f"a_rather_long_name_{j}": rng.normal(size=300) + j * GROUPS for j in range(9)}
    extra["coin"] = np.where(np.arange(300) % 10, "heads", "tails")
    unlike = {"id": list(map("n{}".format, range(300))), "day": np.arange(300).astype("M8[D]")}
    found = describe(model, X, extra=extra | unlike | {"note": [f"note {i}" for i in range(300)]})
    for cluster in found.clusters:
        assert sorted(fact.column for fact in cluster.extra) == sorted(extra)
    for text in repr(found), found._repr_html_():
        assert [text.count(name) for name in extra] == [3] * len(extra)
        assert text.count("coin: heads, 90% (others 90%)") == text.count("e.g. ") == 3
        assert "to compare in id, day." in text


def test_wide_sparse_rows_take_no_dense_table_of_sums():
    k, d, rng = 30, 100_000, np.random.default_rng(0)
    rows = sparse.csr_array(
        (np.ones(3000), rng.integers(d, size=3000), np.arange(301) * 10), (300, d)
    )
    model = make("KMeans", k, backend="numpy").fit(rows)

    def peak(function):
        tracemalloc.start()
        function(model, rows)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(describe) < peak(type(model).predict) + model.cluster_centers_.nbytes


def test_a_refused_row_is_named_by_its_place_in_all_rows(model, monkeypatch):
    monkeypatch.setattr(explanation, "BLOCK_VALUES", 130)
    rows = np.where(np.arange(300)[:, None] == 250, np.nan, X)
    with pytest.raises(ValueError, match="NaN at row 250, column 0"):
        describe(model, rows)
    with pytest.raises(ValueError, match="NaN at row 50 in partition 2, column 0"):
        describe(model, da.from_array(rows, chunks=100))
