import tracemalloc

import numpy as np
import pytest
from scipy.stats import rankdata

from kdbformula.kernels.coordinates import mid_ranks
from kdbformula.support import weighted
from kdbformula.support.arrays import stable_order


@pytest.mark.parametrize("shape", [(70_001,), (20_001, 3), (130, 600)])
def test_moments_over_many_blocks_match_numpy(shape):
    rng = np.random.default_rng(0)
    values, weights = rng.normal(5, size=shape), rng.random(shape[0])
    np.testing.assert_allclose(weighted.mean(values, weights), np.average(values, 0, weights))
    covariance = np.atleast_2d(np.cov(values.T, aweights=weights))
    np.testing.assert_allclose(weighted.variance(values, weights), covariance.diagonal())


def test_standardising_makes_one_copy():
    values, weights = np.random.default_rng(0).normal(size=(100_000, 10)), np.ones(100_000)
    tracemalloc.start()
    weighted.standardized(values, weights)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.5 * values.nbytes


@pytest.mark.parametrize("digits", [0, 15])
def test_mid_ranks_count_a_weight_as_copies(digits):
    rng = np.random.default_rng(0)
    column, counts = rng.normal(size=50).round(digits), rng.integers(1, 4, 50)
    expected = (rankdata(np.repeat(column, counts)) - 0.5) / counts.sum()
    np.testing.assert_allclose(np.repeat(mid_ranks(column, 1.0 * counts), counts), expected)


@pytest.mark.parametrize("shape", [np.negative, np.round, np.zeros_like, lambda x: np.exp(30 * x)])
def test_the_quick_order_is_numpys_stable_one(shape):
    values = shape(np.random.default_rng(0).normal(size=70_000))
    np.testing.assert_array_equal(stable_order(values), np.argsort(values, kind="stable"))
