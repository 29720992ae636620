"""Label a table's rows batch by batch, in step with the table."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from gpucluster.persistence.scaling import final_step
from gpucluster.tables.features import Features

OUTLIER, MISSING = -1, -2
PROBABILITIES_AT_ONCE = 1 << 22
CONFIDENCE_DECIMALS = 4


@dataclass(frozen=True, eq=False)
class Labels:
    """The results for one batch."""

    clusters: np.ndarray
    confidence: np.ndarray | None  # NaN for a row in no cluster

    def columns(self, nulls: bool) -> pl.DataFrame:
        """Return the columns to write. Without `nulls`, a row with no label has `MISSING`."""
        clusters = pl.Series("cluster", self.clusters)
        columns = [clusters.replace(MISSING, None) if nulls else clusters]
        if self.confidence is not None:
            shares = self.confidence.round(CONFIDENCE_DECIMALS)
            columns.append(pl.Series("confidence", shares, nan_to_null=True))
        return pl.DataFrame(columns)


class Labeller:
    """Yields `Labels` for each batch, and counts the rows of each cluster as it goes."""

    def __init__(self, model: Any, features: Features) -> None:
        self.model, self.features = model, features
        self.n_clusters = final_step(model).n_clusters_
        self._counts = np.zeros(self.n_clusters - MISSING, np.int64)

    def batches(self, confidence: bool) -> Iterator[Labels]:
        """Label all rows, with a `confidence` if that is wanted and the method has one."""
        self._counts[:] = 0
        confidence = confidence and hasattr(self.model, "predict_proba")
        for rows, complete in self.features.batches():
            clusters = np.full(len(complete), MISSING, np.int32)
            shares = np.full(len(complete), np.nan) if confidence else None
            if complete.any():
                clusters[complete] = own = self.model.predict(rows)
                if shares is not None:
                    shares[complete] = self._share_of_own_cluster(rows, own)
            self._counts += np.bincount(clusters - MISSING, minlength=len(self._counts))
            yield Labels(clusters, shares)

    @property
    def sizes(self) -> list[int]:
        return self._counts[-MISSING:].tolist()

    def n_labelled(self, label: int) -> int:
        return int(self._counts[label - MISSING])

    def _share_of_own_cluster(self, rows: Any, own: np.ndarray) -> np.ndarray:
        shares, step = np.empty(len(own)), max(1, PROBABILITIES_AT_ONCE // self.n_clusters)
        for start in range(0, len(own), step):
            span = slice(start, start + step)
            probabilities = self.model.predict_proba(rows[span])
            shares[span] = probabilities[np.arange(len(probabilities)), own[span]]
        return np.where(own == OUTLIER, np.nan, shares)
