"""A treatment that is an amount."""

import numpy as np

from kdbformula.data.identifiers import is_identifier
from kdbformula.data.numeric import require_numbers
from kdbformula.data.table import Table
from kdbformula.data.variables import Variable
from kdbformula.design.records import Design, Treatment
from kdbformula.errors import DataError, KDBError
from kdbformula.support import weighted
from kdbformula.support.text import counted

MOST_LEVELS = 10  # a number with more values than this is a dose without being called one
_FEWEST_ROWS = 10  # in all, and away from the commonest dose
_DETERMINED = 1e-8  # the share of the dose's variance that is left, when it is only rounding


def is_dose(variable: Variable) -> bool:
    is_number = variable.kind == "number" and variable.values.ndim == 1
    return is_number and len(np.unique(variable.values)) > MOST_LEVELS


def as_dose(variable: Variable, table: Table, treated: object) -> Treatment:
    name = variable.name
    if treated is not None:
        raise KDBError(
            f"{name!r} is a dose, so no level is treated. Leave out treated=, or compare two "
            f"groups with a condition such as I({name} > 0)."
        )
    values = require_numbers(variable, table, "dose").copy()
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) == 1 or np.ptp(distinct) <= 10 * weighted.rounding_noise(distinct[0]):
        raise DataError(
            f"The dose {name!r} is {distinct[0]:g} in every row, so it can have no effect to "
            "estimate. Check the column, and the filter that made the data."
        )
    if len(distinct) == 2:
        raise DataError(
            f"The dose {name!r} has only the values {distinct[0]:g} and {distinct[1]:g}, so it has "
            "no curve. Leave out estimand='dose' to compare the two groups."
        )
    if is_identifier(variable, may_repeat=True):
        raise DataError(
            f"The treatment {name!r} looks like an identifier or a row number, which is no dose. "
            f"Name the treatment's column. If this really is the dose, rescale it, as with "
            f"I({name} / 10)."
        )
    if (others := len(values) - counts.max()) < _FEWEST_ROWS:
        raise DataError(
            f"The dose {name!r} differs from its commonest value in only {counted(others, 'row')}, "
            f"and a slope needs at least {_FEWEST_ROWS}. Check the filter that made the data."
        )
    return Treatment(name, np.zeros(len(values), dtype=np.intp), ("all",), focal=None, dose=values)


def check_dose(design: Design, has_target: bool) -> None:
    """Refuse a design in which the dose has no curve to estimate."""
    name, dose = design.treatment.name, design.treatment.dose
    assert dose is not None
    groups = f"cut the dose into arms, as with I({name} > 0) or cut({name}, 3)"
    if has_target:
        raise KDBError(
            f"{name!r} is a dose, whose curve is for the study's own population. Leave out "
            f"target=, or {groups}."
        )
    if design.outcome and design.outcome.follow_up:
        raise KDBError(
            f"{name!r} is a dose, and there is no dose-response curve for a censored outcome. To "
            f"compare survival, {groups}."
        )
    columns = weighted.standardized(design.covariates.values, design.sample_weights)
    own = weighted.standardized(dose[:, None], design.sample_weights)[:, 0]
    if len(own) > 2 * columns.shape[1]:  # with fewer rows, any dose could be fitted
        slopes = np.linalg.lstsq(columns.T @ columns, own @ columns, rcond=1e-12)[0]
        if np.mean((own - columns @ slopes) ** 2) < _DETERMINED:
            raise DataError(
                f"The dose {name!r} is a linear function of the covariates, chiefly "
                f"{design.covariates.names[np.abs(slopes).argmax()]!r}, so its effect cannot be "
                "told from theirs. Leave out any covariate that is made from the dose."
            )
