"""Find numbers that stand for "no answer", such as a 99 among answers from 1 to 5."""

from collections import Counter, defaultdict

import numpy as np

_NINES = [10.0**digits - less for digits in range(1, 10) for less in (1, 2, 3)]  # 99, 98, 97
_SPELT = [*_NINES[3:], 9, 77, 88, 777, 888, 7777, 8888, 99.9, 99.99, 999.9, 999.25, 9999.9]
CODES = np.array([*_SPELT, *(-code for code in _SPELT), -1, -2, -7, -8])
CODES = np.union1d(CODES, CODES[CODES % 1 != 0].astype(np.float32))  # as either type rounds them
FEWEST_SHORT = 3  # a code of one digit is a likely value too, so it has to recur


class Ranges:
    """Each column's range, with the values that may be codes set apart and counted."""

    def __init__(self, width: int) -> None:
        self.least, self.most = np.full(width, np.inf), np.full(width, -np.inf)
        self._counts: dict[int, Counter[float]] = defaultdict(Counter)

    def add(self, values: np.ndarray, finite: np.ndarray, plain: np.ndarray) -> None:
        """Take in a batch. Only the `plain` columns, which are no part of a vector, have codes."""
        least, most = _ends(values, True if finite.all() else finite)
        for j in np.flatnonzero(plain & (np.isin(least, CODES) | np.isin(most, CODES))).tolist():
            coded = np.isin(values[:, j], CODES)
            found, counts = np.unique(values[coded, j], return_counts=True)
            self._counts[j].update(dict(zip(found.astype(float).round(2), counts, strict=True)))
            least[j], most[j] = _ends(values[:, j], finite[:, j] & ~coded)
        self.least, self.most = np.minimum(self.least, least), np.maximum(self.most, most)

    def varying(self) -> np.ndarray:
        varies = self.least < self.most
        for j, counts in self._counts.items():
            varies[j] |= len(counts) > 1 or np.isfinite(self.least[j])
        return varies

    def codes(self, column: int) -> dict[float, int]:
        """Return the codes that lie apart from a column's other values, each with its count.

        That is, by as much as those values span, or by being the only ones below zero. A short
        code must then not be the next step of a scale, as -1 is beside 0, 1 and 2.
        """
        least, most = self.least[column], self.most[column]
        span = most - least
        return {
            code: int(n)
            for code, n in sorted(self._counts.get(column, {}).items())
            if span > 0 and (abs(code) > 9 or (n >= FEWEST_SHORT and span > 1))
            if max(code - most, least - code) >= span or (code < 0 <= least and least - code >= 2)
        }


def _ends(values: np.ndarray, where: np.ndarray | bool) -> tuple[np.ndarray, np.ndarray]:
    return (
        values.min(axis=0, where=where, initial=np.inf),
        values.max(axis=0, where=where, initial=-np.inf),
    )
