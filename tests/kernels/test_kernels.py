import numpy as np
import pytest
from scipy.spatial.distance import cdist, pdist
from scipy.special import gamma, kv

from kdbformula import AccuracyWarning, KDBError, assess_weights, kdb
from kdbformula.kernels.bandwidth import choose_bandwidth, median_squared_distance
from kdbformula.kernels.factor import Factor
from kdbformula.kernels.kernel import Kernel

POINTS = np.random.default_rng(0).normal(size=(600, 4))


def matern(d):
    z = np.sqrt(5) * np.maximum(d, 1e-9)
    return 2**-1.5 / gamma(2.5) * z**2.5 * kv(2.5, z)


FORMS = {"gaussian": lambda d: np.exp(-(d**2)), "laplace": lambda d: np.exp(-d), "matern": matern}


@pytest.mark.parametrize("shape", FORMS)
@pytest.mark.parametrize("bandwidth", [1e-6, 1.7])
def test_kernels_match_their_closed_forms(shape, bandwidth):
    expected = FORMS[shape](cdist(POINTS, POINTS) / bandwidth)
    kernel = Kernel(shape, bandwidth)
    np.testing.assert_allclose(kernel.matrix(POINTS), expected, atol=1e-10)
    np.testing.assert_allclose(kernel.times(POINTS, POINTS, POINTS), expected @ POINTS, atol=1e-9)


@pytest.mark.parametrize("shape", FORMS)
@pytest.mark.parametrize("rank", ["exact", 150])
def test_a_callable_gives_what_the_named_kernel_gives(simulate, shape, rank):
    data = simulate(150)
    named = kdb("y ~ t | .", data, kernel=shape, bandwidth=2.0, rank=rank)
    own = kdb("y ~ t | .", data, kernel=lambda a, b: FORMS[shape](cdist(a, b) / 2), rank=rank)
    assert own.estimate == pytest.approx(named.estimate, rel=1e-5)


@pytest.mark.parametrize(
    ("kernel", "message"),
    [
        (cdist, "not positive semi-definite.*negative eigenvalue"),
        (lambda a, b: np.tanh(a @ b.T + 1), "not positive semi-definite"),
        (lambda a, b: a @ b.T + a[:, :1], "not symmetric"),
        (lambda a, b: a @ a.T[:, :2], "expected shape"),
        (lambda a, b: np.full((len(a), len(b)), np.nan), "NaN"),
        (lambda a: a, "failed with TypeError"),
        (lambda a, b: 0 * a @ b.T, "zero everywhere"),
    ],
)
def test_a_bad_callable_is_explained(simulate, kernel, message):
    with pytest.raises(KDBError, match=message):
        kdb("y ~ t | .", simulate(), kernel=kernel)


def test_bandwidth_rules():
    doubled = np.vstack([POINTS[:200]] * 2)  # zero distances must not count
    median = np.median(pdist(POINTS[:200], "sqeuclidean"))
    assert choose_bandwidth("paper", doubled) == pytest.approx(median)
    assert choose_bandwidth("median", doubled) == pytest.approx(median**0.5)
    assert choose_bandwidth(None, doubled) == pytest.approx(2 * median**0.5)


def test_subsampled_bandwidth_is_close_and_sees_rare_rows():
    many = np.random.default_rng(1).normal(size=(3000, 4))
    assert choose_bandwidth(None, many) == pytest.approx(2 * np.median(pdist(many)), rel=0.02)
    rare = np.zeros((20_000, 1))
    rare[5] = 7.0
    assert choose_bandwidth(None, rare) == pytest.approx(14.0)


def test_factor_keeps_the_diagonal_and_converges():
    kernel = Kernel("gaussian", 4.0)
    factor = Factor(kernel, POINTS, 600, np.random.default_rng(0))
    for rank, error in ((60, 0.2), (600, 1e-9)):
        factor.grow(rank, np.ones(600))
        missed = kernel.matrix(POINTS) - factor.features.T @ factor.features
        np.testing.assert_allclose(missed.diagonal(), factor.residual, atol=1e-9)
        assert np.abs(missed).max() < error


def test_kernel_distance_and_witness_follow_the_theorem(simulate):
    data = simulate()
    weights = np.random.default_rng(1).exponential(size=len(data))
    fit = assess_weights("~ t | x0 + x1 + x2", data, weights, bandwidth=1.5, standardize=False)
    x, v = data.filter(like="x"), fit.weights * (2 * data.t - 1)
    K = np.exp(-cdist(x, x, "sqeuclidean") / 1.5**2)
    assert fit.kernel_distance == pytest.approx(np.sqrt(v @ K @ v))
    np.testing.assert_allclose(fit.witness(), K @ v / fit.kernel_distance, atol=1e-12)
    assert fit.witness(weighted=False).corr(data.x0) > 0.5


def test_raw_units_warn_of_a_flat_kernel_and_name_what_counts(lalonde):
    with pytest.warns(AccuracyWarning, match="almost flat.*only re74 count.*standardize=True"):
        kdb("~ treat | age + educ + re74", lalonde, method="kdm1")


def test_a_tiny_bandwidth_warns(simulate):
    with pytest.warns(AccuracyWarning, match="too narrow"):
        kdb("y ~ t | .", simulate(), bandwidth=1e-3)


@pytest.mark.parametrize("method", ["kdb", "energy"])
def test_a_column_scaled_by_its_outliers_warns(simulate, method):
    data = simulate(300)
    data["x1"] = np.exp(data.x1) * (data.x2 > 0.5)  # skewed and mostly zero, which is harmless
    assert not kdb("~ t | x0 + x1", data, method=method).warnings
    data.loc[:5, "x0"] = 999
    with pytest.warns(AccuracyWarning, match="set the scale of x0, so"):
        kdb("~ t | x0 + x1", data, method=method)


@pytest.mark.parametrize("n_rows", [2, 3, 129, 400])
@pytest.mark.parametrize("n_columns", [2, 30])
@pytest.mark.parametrize("kind", ["plain", "repeated", "binary", "far"])
def test_the_median_distance_is_that_of_all_pairs_that_differ(n_rows, n_columns, kind):
    points = np.random.default_rng(0).normal(size=(n_rows, n_columns))
    points = {
        "plain": points,
        "repeated": np.vstack([points, points[:1]]),
        "binary": 1.0 * (points > points[0]),
        "far": points + 1e6,
    }[kind]
    squared = pdist(points, "sqeuclidean")
    expected = np.median(squared[squared > 0]) if squared.any() else 1.0
    assert median_squared_distance(points) == pytest.approx(expected, rel=1e-11)
