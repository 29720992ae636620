"""Label a table's rows batch by batch, in step with the table."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from gpucluster.data.validation import RowError
from gpucluster.persistence.scaling import final_step
from gpucluster.report.explanation import tally_rows
from gpucluster.report.extra import Extra
from gpucluster.report.space import Space
from gpucluster.report.tally import Tally
from gpucluster.tables.features import Features

OUTLIER, MISSING = -1, -2
PROBABILITIES_AT_ONCE = 1 << 22
DECIMALS = 4


@dataclass(frozen=True, eq=False)
class Labels:
    """The results for one batch."""

    clusters: np.ndarray
    confidence: np.ndarray | None  # NaN for a row in no cluster
    anomaly: np.ndarray | None  # `score_samples`; NaN for a row that has no label

    def columns(self, nulls: bool) -> pl.DataFrame:
        """Return the columns to write. Without `nulls`, a row with no label has `MISSING`."""
        clusters = pl.Series("cluster", self.clusters)
        columns = [clusters.replace(MISSING, None) if nulls else clusters]
        if self.confidence is not None:
            shares = self.confidence.round(DECIMALS)
            columns.append(pl.Series("confidence", shares, nan_to_null=True))
        if self.anomaly is not None:
            columns.append(pl.Series("anomaly", self.anomaly.round(DECIMALS), nan_to_null=True))
        return pl.DataFrame(columns)


class Labeller:
    """Yields `Labels` for each batch, and keeps a `tally` of the clusters as it goes."""

    def __init__(
        self,
        model: Any,
        features: Features,
        extras: Iterator[Extra],
        given: np.ndarray | None = None,
    ) -> None:
        self.model, self.features, self._extras, self._given = model, features, extras, given
        self.n_clusters = final_step(model).n_clusters_
        self.space = Space.of(model, features.X)
        self.tally = Tally.empty(self.n_clusters, features.X.shape[1])

    def batches(self, confidence: bool, anomaly: bool = False) -> Iterator[Labels]:
        """Label all rows once, with a `confidence` if that is wanted and the method has one."""
        confidence, first = confidence and hasattr(self.model, "predict_proba"), 1
        start = 0  # among the rows that can be labelled
        for (rows, complete), extra in zip(self.features.batches(), self._extras, strict=False):
            clusters = np.full(len(complete), MISSING, np.int32)
            shares = np.full(len(complete), np.nan) if confidence else None
            scores = np.full(len(complete), np.nan) if anomaly else None
            if len(places := np.flatnonzero(complete)):
                clusters[places] = own = self._predict(rows, start)
                if shares is not None:
                    shares[places] = self._share_of_own_cluster(rows, own)
                if scores is not None:
                    scores[places] = self.model.score_samples(rows)
                tally = tally_rows(self.space, rows, extra[places], own)
                self.tally += tally.numbered(first + places)
            first, start = first + len(complete), start + len(places)
            yield Labels(clusters, shares, scores)

    def _predict(self, rows: Any, start: int) -> np.ndarray:
        if self._given is not None:
            return self._given[start : start + rows.shape[0]]
        try:
            return self.model.predict(rows)
        except RowError as error:
            raise error.renumbered(start + error.row) from None

    def _share_of_own_cluster(self, rows: Any, own: np.ndarray) -> np.ndarray:
        shares, step = np.empty(len(own)), max(1, PROBABILITIES_AT_ONCE // self.n_clusters)
        for start in range(0, len(own), step):
            span = slice(start, start + step)
            probabilities = self.model.predict_proba(rows[span])
            shares[span] = probabilities[np.arange(len(probabilities)), own[span]]
        return np.where(own == OUTLIER, np.nan, shares)
