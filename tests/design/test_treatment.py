"""Treatments and outcomes, as people code them."""

import numpy as np
import pandas as pd
import pytest

from kdbformula import datasets, kdb
from kdbformula.design import build_design, read_outcome
from kdbformula.errors import DataError, FormulaError

pytestmark = pytest.mark.filterwarnings("ignore::kdbformula.errors.KDBWarning")

DATA = datasets.load_nsw().iloc[::4].reset_index(drop=True)
FORMULA = "re78 ~ treat | age + educ + re75"
TREAT = DATA["treat"]


def estimate(data, formula=FORMULA, estimand="ATT", **options):
    return kdb(formula, data, estimand=estimand, se="robust", **options).estimate


def coded(control, treated):
    return TREAT.map({0: control, 1: treated})


@pytest.fixture(scope="module")
def clean():
    return pytest.approx(estimate(DATA), rel=1e-7)


@pytest.mark.parametrize(
    ("column", "level"),
    [
        (TREAT.astype("int8"), "1"),
        (TREAT.astype(float), "1"),
        (TREAT.astype("Int64"), "1"),
        (TREAT.astype(object), "1"),
        (TREAT.astype(str), "1"),
        (coded("0.0", "1.0"), "1.0"),
        (TREAT.astype(bool), "True"),
        (TREAT.astype("boolean"), "True"),
        (TREAT.astype(bool).astype("bool[pyarrow]"), "True"),
        (TREAT.astype(bool).astype(object), "True"),
        (coded("FALSE", "TRUE"), "TRUE"),
        (coded("no", "Yes"), "Yes"),
        (coded(" No", " yes"), " yes"),
        (coded("control", "Treated"), "Treated"),
        (coded("untreated", "treated"), "treated"),
        (pd.Categorical(TREAT, categories=[2, 1, 0]), "1"),
        (pd.Categorical(coded("no", "yes"), categories=["yes", "unsure", "no"]), "yes"),
    ],
)
def test_plain_codings(clean, column, level):
    data = DATA.assign(treat=column)
    assert estimate(data) == clean
    assert build_design(FORMULA, data, scope={}).treatment.levels[1] == level


def test_the_summary_prints_the_treated_level():
    fit = kdb(FORMULA, DATA.assign(treat=coded("placebo", "aspirin")), treated="aspirin")
    assert "aspirin" in str(fit.summary())


@pytest.mark.parametrize(("control", "treated"), [("A", "B"), (1, 2), ("placebo", "drug"), (-1, 1)])
def test_other_codings_need_the_treated_level(clean, control, treated):
    data = DATA.assign(treat=coded(control, treated))
    with pytest.raises(DataError, match=rf"'treat'.*treated='{treated}'"):
        estimate(data)
    assert estimate(data, treated=treated) == clean
    assert -estimate(data, treated=control, estimand="ATC") == clean


@pytest.mark.parametrize(
    ("column", "treated"),
    [
        (TREAT, "1"),
        (TREAT, True),
        (TREAT == 1, 1),
        (1 - TREAT, 0),
        (TREAT == 0, False),
        (coded(1.0, 2.0), np.int8(2)),
        (coded("1", "2"), 2),
        (coded("placebo ", "Drug "), "drug"),
    ],
)
def test_spellings_of_the_treated_level(clean, column, treated):
    assert estimate(DATA.assign(treat=column), treated=treated) == clean


def test_a_treated_level_that_does_not_occur():
    with pytest.raises(DataError, match=r"treated='C' is not a level of 'treat'.*'A', 'B'"):
        estimate(DATA.assign(treat=coded("A", "B")), treated="C")


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (1, r"has 1: '1' \(112 rows\).*both treated and control"),
        (TREAT.mask(DATA.index < 3, 2), r"'0' \(65 rows\), '1' \(44 rows\), '2' \(3 rows\)"),
        (coded("No", "Yes").mask(DATA.index < 2, "yes "), r"'Yes' \(45 rows\), 'yes ' \(2 rows\)"),
        (coded("yes ", "Yes"), "differ only by case or spaces"),
        (DATA["re75"].astype(str) + " mg", r"more\. .*I\(dose > 0\)"),
        (DATA.index == 5, r"group of one row.*'True' \(1 row\)"),
    ],
)
@pytest.mark.parametrize("treated", [None, "Yes"])
def test_anything_but_two_groups(column, message, treated):
    with pytest.raises(DataError, match=f"'treat'.*{message}"):
        estimate(DATA.assign(treat=column), treated=treated)


def test_no_rows():
    with pytest.raises(DataError, match="no rows"):
        estimate(DATA.iloc[:0])


@pytest.mark.parametrize("treatment", ["I(dose > 0)", "dose > 0", "I(~(dose <= 0))"])
def test_a_missing_dose_stays_missing(treatment):
    data = DATA.assign(dose=(TREAT * DATA["age"]).mask(DATA.index < 4))
    fit = kdb(f"re78 ~ {treatment} | age + educ + re75", data, estimand="ATT", se="robust")
    assert fit.estimate == pytest.approx(estimate(DATA.iloc[4:]))
    assert fit.weights.isna().tolist() == (DATA.index < 4).tolist()


def test_a_condition_on_a_misspelt_level_warns():
    data = DATA.assign(arm=coded("placebo", "drug").mask(DATA.index < 2, "Drug "))
    with pytest.warns(UserWarning, match="'arm'.*'Drug ' / 'drug'"):
        estimate(data, "re78 ~ I(arm == 'drug') | age")


EMPLOYED = DATA["re78"] > 0


@pytest.mark.parametrize(
    ("outcome", "column"),
    [
        ("I(re78 > 0)", 0),
        ("re78 > 0", 0),
        ("y", EMPLOYED),
        ("y", EMPLOYED.astype("boolean")),
        ("y", EMPLOYED.map({False: "No", True: "yes"})),
        ("y", pd.Categorical(EMPLOYED.map({False: "no", True: "yes"}), ["yes", "no"])),
        ("y", pd.Categorical(EMPLOYED.astype(int), [1, 0])),
    ],
)
def test_binary_outcomes(outcome, column):
    expected = estimate(DATA.assign(re78=EMPLOYED.astype(float)))
    formula = f"{outcome} ~ treat | age + educ + re75"
    assert estimate(DATA.assign(y=column), formula) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (EMPLOYED.map({False: "dead", True: "alive"}), "must be numbers.*'alive', 'dead'"),
        (DATA["re78"].map("${:,.0f}".format), r"looks like numbers.*'\$0'"),
        (pd.Timestamp("2020-01-01"), "dates"),
        (DATA["re78"].mask(DATA.index == 7, np.inf), r"infinite in 1 row \(index 7\)"),
    ],
)
def test_outcomes_that_are_not_numbers(column, message):
    with pytest.raises(DataError, match=f"'re78'.*{message}"):
        estimate(DATA.assign(re78=column))


@pytest.mark.parametrize(
    "outcome", ["re78", "earnings + tips", "`earnings + tips`", "I(re78 * 1)", DATA["re78"]]
)
def test_an_outcome_given_later(clean, outcome):
    data = DATA.assign(**{"earnings + tips": DATA["re78"]})
    fit = kdb("~ treat | age + educ + re75", data, estimand="ATT", se="robust")
    assert fit.effect(outcome).estimate == clean


def test_a_later_outcome_is_read_on_the_rows_in_use():
    data = DATA.assign(age=DATA["age"].mask(DATA.index < 3), y=DATA["re78"].mask(DATA.index < 2))
    design = build_design("~ treat | age", data, scope={})
    for outcome in ["y", data["y"].to_numpy(), data["y"].tolist()]:
        assert read_outcome(design, outcome, {}).values.tolist() == DATA["re78"][3:].tolist()
    assert read_outcome(design, "age", {}).values.tolist() == DATA["age"][3:].tolist()


@pytest.mark.parametrize(
    ("outcome", "error", "message"),
    [
        ("treat", FormulaError, "is the treatment"),
        ("I(2 * treat)", FormulaError, "is the treatment"),
        (TREAT.to_numpy(), DataError, "is the treatment"),
        ("y", DataError, "'y' is missing in 2 rows.*Fit again"),
        ("I(y > 0)", DataError, "'y' is missing in 2 rows.*Fit again"),
        ("re87", FormulaError, "no column 're87'"),
        ("re78 + re75", FormulaError, "one outcome"),
        ("", FormulaError, "one outcome"),
        ("poly(re78, 2)", DataError, "several columns"),
        (np.ones(5), DataError, "5 values but the data has 112 rows"),
        (DATA["re78"][::-1], DataError, "index of outcome differs"),
    ],
)
def test_later_outcomes_that_are_refused(outcome, error, message):
    data = DATA.assign(y=DATA["re78"].mask(DATA.index < 2))
    with pytest.raises(error, match=message):
        read_outcome(build_design("~ treat | age", data, scope={}), outcome, {})
