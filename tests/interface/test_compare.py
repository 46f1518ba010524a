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


def test_a_method_that_cannot_use_an_option_keeps_its_row(simulate):
    with pytest.warns(KDBWarning, match="Failed"):
        table = compare(FORMULA, simulate(), moments=False).tidy()
    assert list(table.index[table.error.notna()]) == ["cbps", "ebal"]
    assert "balances nothing but moments" in table.error["cbps"]
    assert table.estimate["kdb"] == kdb(FORMULA, simulate(), moments=False).estimate


def test_fits_already_made_get_a_row_each(simulate):
    data = simulate().eval("y = y + 9")
    fits = [kdb(FORMULA, data, ridge=ridge) for ridge in (0.01, 1)]
    fits += [kdb("y ~ t | x0", data, method="ipw"), fits[0].relax(0.02)]
    table = compare(fits[:3]).tidy()
    assert list(table.index) == ["kdb ridge=0.01", "kdb ridge=1.0", "ipw"]
    loose = kdb(FORMULA, data, tolerance={"x0": 0.1, "x1": 0.1})
    assert "," not in "".join(compare([fits[0], loose]))
    assert list(table.se) == [fit.se for fit in fits[:3]]
    assert table.kernel_distance.iloc[0] == pytest.approx(fits[0].kernel_distance)
    assert len(set(compare(fits))) == 4
    ratios = compare({"<a>": fits[0].effect(scale="ratio"), "b": fits[2].effect(scale="ratio")})
    page = ratios.bootstrap(50).report()
    assert page.count(".effect(") == 2 and "&lt;a&gt;" in page and "ratio of means" in page


def test_fits_that_answer_different_questions_are_not_compared(simulate):
    data = simulate()
    fit = kdb(FORMULA, data, method="ebal")
    others = {
        "rows": kdb(FORMULA, data.head(150)),
        "estimand": kdb(FORMULA, data, estimand="ATT"),
        "outcome": fit.effect("y > 0"),
    }
    for difference, other in others.items():
        with pytest.raises(KDBError, match=f"differ in their {difference}"):
            compare([fit, other])
    with pytest.raises(KDBError, match=r"compare\(\[first, second\]\)"):
        compare(fit, fit)
