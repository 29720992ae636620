"""Descriptions and pictures of models with categories and periodic columns."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib.figure import Figure
from scipy import stats
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from gpucluster import KMeans, LatentClassMixture, describe, plot
from gpucluster.backend import select_backend
from gpucluster.report import Level, Phase, explanation
from tests.mixed_tables import PERIODS, PLANS, as_codes, customers

pytestmark = pytest.mark.filterwarnings("error")
WHOLE, GROUPS = customers()
FRAME = WHOLE.mask(np.random.default_rng(1).random(WHOLE.shape) < 0.05)


@pytest.fixture(scope="module")
def model():
    return LatentClassMixture(labels_init=GROUPS, periods=PERIODS).fit(FRAME)


def traits_of(cluster):
    return {trait.column: trait for trait in cluster.traits}


def test_traits_are_shares_of_levels_and_mean_directions(model):
    found = describe(model, FRAME)
    for cluster in found.clusters:
        traits, inside = traits_of(cluster), model.labels_ == cluster.cluster
        own, others = (
            FRAME["plan"][rows].value_counts(normalize=True) for rows in (inside, ~inside)
        )
        level = own.idxmax()
        assert traits["plan"] == Level("plan", level, own[level], others[level])
        assert str(traits["plan"]) == f"plan: {level}, {own[level]:.0%} against {others[level]:.0%}"
        hour = stats.circmean(FRAME["hour"][inside].dropna(), high=24)
        assert isinstance(traits["hour"], Phase)
        assert traits["hour"].mean == pytest.approx(hour) == found.means[cluster.cluster, 2]
        assert "town" not in traits
        assert (FRAME["plan"][cluster.typical_rows] == level).all()
    assert np.isnan(found.means[:, [0, 3, 4]]).all()
    assert "plan: monthly, " in repr(found)


def test_every_form_of_the_rows_is_described_alike(model, monkeypatch):
    expected = repr(describe(model, FRAME))
    monkeypatch.setattr(explanation, "BLOCK_VALUES", 200)
    polars = pl.DataFrame(FRAME.astype(object).where(FRAME.notna(), None).to_dict("list"))
    piped = make_pipeline(FunctionTransformer(lambda frame: frame.copy()).fit(FRAME), model)
    for fitted, X in (model, polars), (model, dd.from_pandas(FRAME, 3)), (piped, FRAME):
        assert repr(describe(fitted, X)) == expected


def test_codes_are_described_where_they_live(backend_name):
    X, parameters = as_codes(FRAME)
    model = LatentClassMixture(labels_init=GROUPS, backend=backend_name, **parameters).fit(X)
    found = describe(model, select_backend(backend_name).upload(X))
    assert {traits_of(c)["column 1"].value for c in found.clusters} == {"10", "20", "30"}


def test_longitudes_keep_their_sign_and_neighbours_meet_across_the_end():
    places = np.repeat([170.0, -170, 100, -100], 20) + np.tile(np.linspace(-1, 1, 20), 4)
    X = pd.DataFrame({"longitude": places})
    model = KMeans(4, periods={"longitude": 360}, init=X[::20], backend="numpy").fit(X)
    found = describe(model, X)
    assert found.means[:, 0] == pytest.approx([170, -170, 100, -100])
    assert [cluster.nearest for cluster in found.clusters] == [1, 0, 0, 1]


def test_a_handful_of_rows_of_text_still_has_traits():
    X = [["a", "x"], ["a", "x"], ["b", "x"], ["b", "x"]]
    found = describe(KMeans(2, random_state=0).fit(X), X)
    assert {str(trait) for cluster in found.clusters for trait in cluster.traits} == {
        f"column 1: {level}, 100% against 0%" for level in "ab"
    }


def labels_of(axis):
    return [label.get_text() for label in axis.get_ticklabels()]


def test_pictures_speak_in_levels(model):
    axes = Figure().subplots(4)
    plot.profiles(model, FRAME, ax=axes[0])
    assert {"plan: monthly", "pays: cash", "spend", "hour"} <= set(labels_of(axes[0].xaxis))
    plot.clusters(model, FRAME, ax=axes[1], columns=["spend", "plan"])
    assert labels_of(axes[1].yaxis) == list(PLANS)
    plot.clusters(model, FRAME, ax=axes[2], columns=["plan"])
    heights = np.sum([bars.datavalues for bars in axes[2].containers], axis=0)
    assert heights.tolist() == FRAME["plan"].value_counts()[PLANS].tolist()
    points = plot.clusters(model, FRAME, ax=axes[3]).collections[0].get_offsets()
    assert np.isfinite(points).all(axis=1).sum() == len(FRAME)
