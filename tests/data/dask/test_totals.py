"""Totals against exact sums, in any order and grouping."""

import math
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gpucluster.backend.missing.sums import ObservedSums
from gpucluster.backend.records import AssignSums, Moments
from gpucluster.data.dask.totals import Total


def added_at_random(results, rng):
    totals = [Total.of(start, result) for start, result in enumerate(results)]
    while len(totals) > 1:
        first, second = (totals.pop(rng.integers(len(totals))) for _ in range(2))
        totals.append(pickle.loads(pickle.dumps(first + second)))
    return totals[0].result()


@pytest.mark.parametrize("decades", [0, 8, 40])
@pytest.mark.parametrize("filled", [0.05, 1])
def test_the_order_changes_no_bit(decades, filled):
    rng, shape = np.random.default_rng(0), (12, 5000)
    terms = rng.normal(size=shape) * 10 ** rng.uniform(-decades, decades, shape)
    terms *= rng.random(shape) < filled
    terms[3, 0] = np.inf
    parts = [Moments(np.arange(3), row) for row in terms]
    first, *others = (added_at_random(parts, rng) for _ in range(8))
    assert_array_equal(first.counts, [0, 12, 24], strict=True)
    assert_allclose(first.first, [math.fsum(column) for column in terms.T], rtol=2.3e-16)
    for other in others:
        other.map(assert_array_equal, first)


def test_sums_over_missing_values_add_to_the_others():
    rng = np.random.default_rng(0)
    counts, first, present = rng.random((6, 1, 9)), rng.random((6, 1, 9, 4)), rng.random((1, 9, 4))
    parts = [AssignSums(Moments(*pair), pair[0]) for pair in zip(counts, first, strict=True)]
    parts[2] = ObservedSums(parts[2].moments, parts[2].squares, present=present)
    total, *others = (added_at_random(parts, rng) for _ in range(8))
    assert_allclose(total.present, present + np.delete(counts, 2, 0).sum(axis=0)[..., None])
    for other in others:
        other.map(assert_array_equal, total)


def test_other_results_are_added_in_the_order_of_the_rows():
    assert added_at_random([[n] for n in range(9)], np.random.default_rng(0)) == [*range(9)]
