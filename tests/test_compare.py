import pytest

from kdbformula import InfeasibleError, KDBError, KDBWarning, assess_weights, compare, kdb
from kdbformula.methods import METHODS

FORMULA = "y ~ t | x0 + x1 + x2"


def test_rows_are_the_separate_fits_under_one_kernel(simulate):
    data = simulate()
    table = compare(FORMULA, data, list(METHODS), estimand="ATT").tidy()
    assert list(table.index) == list(METHODS)
    for method, row in table.iterrows():
        fit = kdb(FORMULA, data, method=method, estimand="ATT")
        distance = assess_weights(FORMULA, data, fit.weights, estimand="ATT").kernel_distance
        expected = [fit.estimate, fit.se, fit.ess["control"], distance]
        assert list(row[["estimate", "se", "ess_control", "kernel_distance"]]) == pytest.approx(
            expected
        )


def test_an_option_goes_to_the_methods_that_use_it(simulate):
    data = simulate()
    both = compare(FORMULA, data, ["ipw", "ebal", "kdb"], ridge=1.0, moments="x0")
    assert both["kdb"].estimate == kdb(FORMULA, data, ridge=1.0, moments="x0").estimate
    assert both["ebal"].estimate == kdb(FORMULA, data, method="ebal", moments="x0").estimate
    with pytest.raises(KDBError, match="ridge applies to none"):
        compare(FORMULA, data, ["ipw"], ridge=1.0)
    with pytest.raises(KDBError, match="no option 'method'"):
        compare(FORMULA, data, method="ipw")


def test_the_bootstrap_shares_its_resamples(simulate):
    data = simulate()
    together = compare(FORMULA, data, ["ebal", "kdb"]).bootstrap(50, rng=3)
    for method in together:
        alone = kdb(FORMULA, data, method=method).bootstrap(50, rng=3)
        assert together[method].replicates.equals(alone.replicates)


def test_a_failed_method_keeps_its_row_and_reason(simulate):
    data = simulate().eval("x0 = x0 + 100 * t")
    with pytest.warns(KDBWarning, match="ebal: Failed"):
        methods = compare(FORMULA, data, ["unadjusted", "ebal"]).bootstrap(50)
    table = methods.tidy()
    assert table.estimate.isna().to_list() == table.error.notna().to_list() == [False, True]
    assert "do not overlap" in table.error["ebal"]
    with pytest.raises(InfeasibleError):
        methods["ebal"]
