import copy
import io

import dask.array
import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib.figure import Figure
from scipy import sparse
from scipy.spatial import KDTree
from sklearn.exceptions import NotFittedError
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from gpucluster import plot
from tests.backend.cuda.devices import simulation
from tests.catalogue import NAMES, blobs, make

X = blobs(90, 2, 3)[0]


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="module")
def auto():
    return make("AutoCluster", k=2).fit(X)


def drawn(ax, collection=0):
    """Return the points of a scatter, ordered by their first coordinate."""
    points = np.asarray(ax.collections[collection].get_offsets())
    return points[points[:, 0].argsort()]


@pytest.mark.parametrize("name", NAMES)
def test_the_overview_has_a_panel_for_each_result(name):
    model = make(name).fit(X)
    figure = plot.overview(model, X, figure=Figure())
    titles = [ax.get_title("left") for ax in figure.axes]
    assert titles[0].startswith(f"{name}: {model.n_clusters_} cluster")
    assert ("Search history" in titles) == (len(getattr(model, "history_", ())) > 1)
    assert ("Merge tree" in titles) == hasattr(model, "linkage_")


@pytest.mark.parametrize(
    "convert", [np.ndarray.tolist, pd.DataFrame, pl.DataFrame, dask.array.array]
)
def test_two_columns_are_drawn_as_they_are_with_a_colour_for_each_cluster(convert, ax):
    plot.clusters(make("KMeans").fit(X), convert(X), ax=ax)
    np.testing.assert_array_equal(drawn(ax), X[X[:, 0].argsort()])
    groups = np.round(ax.collections[0].get_offsets()[:, 0] / 20)
    assert len(np.unique(np.c_[groups, ax.collections[0].get_facecolors()], axis=0)) == 3


@pytest.mark.parametrize("covariance_type", ["full", "tied", "diag", "spherical"])
def test_an_ellipse_holds_95_percent_of_its_gaussian_through_scaling(covariance_type, ax):
    mixing = [[1, 0.8], [0, 0.6]] if covariance_type in ("full", "tied") else np.eye(2)
    rows = np.random.default_rng(0).normal(size=(4000, 2)) @ mixing * [3, 500] + [7, -900]
    mixture = make("GaussianMixture", k=1, covariance_type=covariance_type)
    plot.clusters(make_pipeline(StandardScaler(), mixture).fit(rows), rows, ax=ax)
    on_unit_disc = ax.patches[0].get_patch_transform().inverted().transform(rows)
    assert np.mean(np.hypot(*on_unit_disc.T) < 1) == pytest.approx(0.95, abs=0.01)


def test_rows_on_a_device_are_drawn(ax):
    with simulation():
        import cupy

        plot.clusters(make("KMeans").fit(X), cupy.asarray(X), ax=ax)
    np.testing.assert_array_equal(drawn(ax), X[X[:, 0].argsort()])


def test_a_projection_does_not_depend_on_units():
    rows, axes = blobs(90, 4, 3)[0], Figure().subplots(2)
    for ax, units in zip(axes, [1, [1, 1000, 1, 0.01]], strict=True):
        plot.clusters(make("KMeans").fit(rows * units), rows * units, ax=ax)
    np.testing.assert_allclose(drawn(axes[0]), drawn(axes[1]), atol=1e-8)
    assert axes[0].get_xlabel() == "principal component 1 (100% of variance)"


def agreement(ax):
    """Return how often a drawn point's nearest neighbour has its colour."""
    points, shades = ax.collections[0].get_offsets(), ax.collections[0].get_facecolors()
    nearest = KDTree(points).query(points, [2])[1][:, 0]
    return (shades[nearest] == shades).all(axis=1).mean()


def test_wide_rows_are_drawn_where_their_clusters_part():
    rng = np.random.default_rng(0)
    shared = rng.normal(size=(300, 2)) @ rng.normal(size=(2, 28)) / 5  # what principal ones show
    rows = np.c_[20 * np.eye(3, 2)[np.arange(300) % 3], shared] + rng.normal(size=(300, 30)) / 20
    model, (chosen, principal) = make("KMeans").fit(rows), Figure().subplots(2)
    assert agreement(plot.clusters(model, rows, ax=chosen)) == 1
    assert agreement(plot.clusters(model, rows, ax=principal, projection="principal")) < 0.7


@pytest.mark.slow
def test_clusters_too_many_for_a_plane_are_mapped_and_numbered(ax):
    rng = np.random.default_rng(0)
    centres = rng.normal(size=(70, 60))
    rows = np.repeat(centres, 5, axis=0) + rng.normal(size=(350, 60)) / 2
    plot.clusters(make("KMeans", k=70, init=centres).fit(rows), rows, ax=ax)
    assert (ax.get_xlabel(), len(ax.texts)) == ("t-SNE 1", 70)
    assert agreement(ax) > 0.95


@pytest.mark.slow_for("1-tsne", "2-tsne")
@pytest.mark.parametrize("projection", ["auto", "principal", "tsne"])
@pytest.mark.parametrize("k", [1, 2, 3])
def test_sparse_rows_are_drawn(k, projection, ax):
    rows = sparse.csr_array(np.eye(3, 40)[np.arange(45) % 3] * (9 + X[:45, :1] % 1))
    model = make("KMeans", k=k, metric="cosine").fit(rows)
    assert agreement(plot.clusters(model, rows, ax=ax, projection=projection)) == 1


def test_rows_with_missing_are_projected_but_have_no_place_in_their_columns():
    rows, (projected, plain) = blobs(90, 4, 3)[0], Figure().subplots(2)
    rows[:5, 0] = rows[5:9, 3] = np.nan
    model = make_pipeline(SimpleImputer(), make("KMeans")).fit(rows)
    assert len(drawn(plot.clusters(model, rows, ax=projected))) == 90
    assert len(drawn(plot.clusters(model, rows, ax=plain, columns=[0, 1]))) == 85


def test_profiles_show_the_telling_columns_in_the_users_units(ax):
    rows = np.random.default_rng(0).normal(size=(90, 30))
    rows[:, [4, 17, 25]] += 30 * np.eye(3)[np.arange(90) % 3]
    frame = pd.DataFrame(rows).add_prefix("$c_$")
    model = make("KMeans").fit(frame)
    plot.profiles(model, frame, ax=ax, max_columns=3)
    names = [label.get_text() for label in ax.get_xticklabels()]
    assert set(names) == {"$c_$4", "$c_$17", "$c_$25"}
    means = frame[names].groupby(model.labels_).mean()
    scores = (means - frame[names].mean()) / frame[names].std(ddof=0)
    np.testing.assert_allclose(ax.images[0].get_array(), scores)
    written = [float(text.get_text()) for text in ax.texts]
    np.testing.assert_allclose(written, means.T.to_numpy().ravel(), atol=0.05)
    ax.figure.savefig(io.BytesIO())


def test_columns_are_chosen_by_name_or_position(ax):
    frame = pd.DataFrame(blobs(90, 4, 3)[0], columns=["a", "$b_$", "c", "d"])
    plot.clusters(make("KMeans").fit(frame), frame, ax=ax, columns=["d", 1])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("d", "$b_$")
    np.testing.assert_array_equal(drawn(ax), frame[["d", "$b_$"]].sort_values("d"))
    ax.figure.savefig(io.BytesIO())


def test_one_column_is_a_histogram_of_all_rows(ax):
    plot.clusters(make("KMeans").fit(X), X, ax=ax, columns=[0])
    assert [sum(bar.get_height() for bar in bars) for bars in ax.containers] == [30] * 3


def test_sampling_spares_a_small_cluster(ax):
    rows = np.r_[blobs(10_000, 2, 1)[0], X[:5] / 100 + 500]
    plot.clusters(make("KMeans", k=2).fit(rows), rows, ax=ax, max_points=1000)
    assert 900 < len(drawn(ax)) < 1100
    assert (drawn(ax)[:, 0] > 400).sum() == 5
    assert "of 10,005 rows" in ax.get_title("left")


def test_outliers_are_marked_apart(ax):
    rows = np.r_[X, [[300, -300]]]
    model = make("GenFLTS").fit(rows)
    plot.clusters(model, rows, ax=ax)
    assert len(drawn(ax, 1)) == model.outlier_mask_.sum()
    assert drawn(ax, 1)[-1].tolist() == [300, -300]


def test_curves_show_the_models_own_figures(auto):
    history, criterion = Figure().subplots(2)
    costs = plot.history(auto, ax=history).lines[0].get_ydata()
    np.testing.assert_array_equal(costs, auto.history_)
    curve, ring = plot.criterion(auto, ax=criterion).lines
    assert dict(curve.get_xydata().tolist()) == auto.mixture_.criterion_by_k_
    assert ring.get_xdata() == [auto.mixture_.n_clusters_]


def test_a_hopeless_k_does_not_flatten_the_criterions_dip(auto, ax):
    search = copy.copy(auto.mixture_)
    search.n_clusters_, search.criterion_by_k_ = 2, {1: 110.0, 2: 100.0, 3: 103.0, 64: 9000.0}
    bottom, top = plot.criterion(search, ax=ax).get_ylim()
    assert 90 < bottom < 100 < 110 < top < 150


def test_the_trees_cut_leaves_the_models_clusters(auto, ax):
    cut = plot.merge_tree(auto, ax=ax).lines[-1].get_ydata()[0]
    assert 1 + (auto.linkage_[:, 2] > cut).sum() == auto.n_clusters_ == 2


def test_a_picture_that_a_model_lacks_is_refused(ax):
    with pytest.raises(NotFittedError):
        plot.clusters(make("KMeans"), X, ax=ax)
    model = make("KMeans").fit(X)
    for draw in (plot.history, plot.criterion, plot.merge_tree):
        with pytest.raises(ValueError, match=r"KMeans has no .* Fit "):
            draw(model, ax=ax)
    with pytest.raises(ValueError, match="no column 'z'"):
        plot.clusters(model, X, ax=ax, columns=[0, "z"])


@pytest.mark.parametrize(
    "pattern",
    ["how satisfied are you with the {}", "how satisfied are you with {} on a scale of 1 to 5"],
)
def test_names_that_are_cut_short_still_differ(pattern, ax):
    frame = pd.DataFrame(X, columns=[pattern.format(word) for word in ("price", "staff")])
    plot.profiles(make("KMeans").fit(frame), frame, ax=ax)
    first, second = (label.get_text() for label in ax.get_xticklabels())
    assert "price" in first
    assert "staff" in second
    assert max(len(first), len(second)) <= 24


def test_the_telling_levels_of_an_encoded_column_are_drawn(ax):
    frame = pd.DataFrame(
        {"the_noise": [*"abcdefghij"] * 9, "the_kind_of_animal_seen": [*"xyz"] * 30}
    )
    model = make_pipeline(OneHotEncoder(), make("KMeans", n_init=10)).fit(frame)
    plot.profiles(model, frame, ax=ax, max_columns=3)
    assert {label.get_text()[-6:] for label in ax.get_xticklabels()} == {f"seen_{c}" for c in "xyz"}


def test_a_refused_row_is_named_by_its_place_in_all_rows(ax):
    rows = np.r_[np.tile(X, (10, 1)), np.full((900, 2), np.nan)]
    with pytest.raises(ValueError, match=r"NaN at row (9\d\d|1\d{3}),"):
        plot.clusters(make("KMeans").fit(X), rows, ax=ax, max_points=5)
