"""Estimators that can go on learning, one batch at a time."""

import copy
from abc import abstractmethod
from typing import Any, Self

from gpucluster.data import Rows
from gpucluster.estimators.bases.estimator import Estimator, require_finite_fit


class Incremental(Estimator):
    """`_fit` leaves in `_running` what `_update` needs to know of the rows that are gone."""

    _running: dict[str, Any]

    @abstractmethod
    def _update(self, rows: Rows) -> None:
        """Learn from one more batch. Assign new results; change no array in place."""

    def partial_fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Learn from one more batch of rows.

        The first call is a whole `fit`, so its batch should hold rows of every cluster. Each
        later call takes one step, on a batch of any size. `labels_` is for the latest batch.
        The steps go on from sums that the model keeps, and not from results set by hand.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        y : ignored
        sample_weight : array-like of shape (n_samples,), default=None

        Returns
        -------
        self
        """
        if not hasattr(self, "_running"):
            return self.fit(X, sample_weight=sample_weight)
        self._validate_params()
        draft = copy.copy(self)  # so that a batch that is refused leaves no trace
        with draft._open(X, sample_weight) as rows:
            draft._update(rows)
            require_finite_fit(draft)
            draft._label_training_rows(rows)
        self.__dict__ = draft.__dict__
        return self

    def _require_unchanged(self, name: str, fitted: Any) -> None:
        if getattr(self, name) != fitted:
            raise ValueError(
                f"{name} is {getattr(self, name)!r}, but the earlier batches were fitted with "
                f"{fitted!r}. Set it back, or call fit to start again."
            )
