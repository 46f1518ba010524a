"""Reading more from the data behind a design, on the rows that it uses."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from kdbformula._typing import Floats, Mask
from kdbformula.design.covariates import build_columns
from kdbformula.design.evaluate import evaluate
from kdbformula.design.expressions import Expression
from kdbformula.design.formula import check_not_treatment, parse_outcome, parse_term_list
from kdbformula.design.options import as_groups, as_weights
from kdbformula.design.records import Columns, Design, Labels, Outcome
from kdbformula.design.responses import as_outcome
from kdbformula.design.scope import Scope
from kdbformula.design.table import Table, is_column_name
from kdbformula.design.terms import column_terms, columns_of
from kdbformula.design.tokens import tokenize
from kdbformula.design.variables import Variable
from kdbformula.design.wording import quoted
from kdbformula.errors import DataError, KDBError


def read_outcome(design: Design, outcome: Any, scope: Scope) -> Outcome:
    """Read an outcome: a column name, an expression, or a value for each row of the input.

    Examples
    --------
    >>> from kdbformula.datasets import load_nsw
    >>> from kdbformula.design import build_design
    >>> design = build_design("~ treat | age", load_nsw(), scope={})
    >>> read_outcome(design, "re78 > 0", {}).values[:3]
    array([1., 1., 1.])
    """
    table = _table(design)
    advice = "Fit again with this outcome in the formula, or on the rows that have it."
    if is_column_name(outcome):
        expression = _outcome_expression(str(outcome), table, scope)
        check_not_treatment(expression, design.treatment_columns)
        for position in expression.columns:
            _require_complete(table.column(position), table, advice)
        result = as_outcome(evaluate(expression, table, scope), table)
    else:
        variable = table.option(outcome, "outcome")
        _require_complete(variable, table, advice)
        result = as_outcome(variable, table)
        if np.array_equal(result.values, design.treatment.codes):
            raise DataError("The outcome given is the treatment itself. Choose another outcome.")
    return replace(result, notes=table.notes)


def read_terms(design: Design, terms: str, scope: Scope) -> Columns:
    """Compute more terms, such as those to check in a balance table.

    Examples
    --------
    >>> from kdbformula.datasets import load_nsw
    >>> from kdbformula.design import build_design
    >>> design = build_design("~ treat | age", load_nsw(), scope={})
    >>> read_terms(design, "age * educ", {}).names
    ('age', 'educ', 'age:educ')
    """
    if not isinstance(terms, str):
        raise KDBError(f"The terms must be text such as 'age + I(age**2)', not {terms!r}.")
    table = _table(design)
    dot = column_terms(table.names, design.reserved_columns)
    parsed = parse_term_list(terms, "The terms", table.names, scope, dot)
    if design.missing != "indicator":
        advice = "Fit again with missing='indicator', or on the rows that have it."
        for position in columns_of(parsed):
            _require_complete(table.column(position), table, advice)
    columns = build_columns(parsed, table, scope, design.sample_weights)
    return replace(columns, notes=table.notes)


def read_labels(design: Design, by: Any) -> Labels:
    """Read subgroups: a column name, or a value for each row of the input.

    Examples
    --------
    >>> from kdbformula.datasets import load_lalonde
    >>> from kdbformula.design import build_design
    >>> read_labels(build_design("~ treat | age", load_lalonde(), scope={}), "race").levels
    ('black', 'hispan', 'white')
    """
    table = _table(design)
    labels = as_groups(table.option(by, "by"), table, "by")
    return replace(labels, notes=table.notes)


def read_weights(design: Design, weights: Any) -> Floats:
    """Read balancing weights as they are: a column name, or a value for each row of the input.

    Examples
    --------
    >>> from kdbformula.datasets import load_nsw
    >>> from kdbformula.design import build_design
    >>> read_weights(build_design("~ treat | age", load_nsw(), scope={}), "educ")[:3]
    array([11.,  9., 12.])
    """
    table = _table(design)
    values = as_weights(table.option(weights, "weights"), table, "weights").copy()
    treatment = design.treatment
    for code, level in enumerate(treatment.levels):
        if not values[treatment.codes == code].any():
            raise DataError(
                f"The weights are all zero where {treatment.name} is {level}. Each group needs "
                "some positive weight."
            )
    return values


def match_terms(columns: Columns, key: str) -> Mask:
    """Find the columns that a term or a column name stands for, whatever its spacing.

    Examples
    --------
    >>> from kdbformula.datasets import load_lalonde
    >>> from kdbformula.design import build_design
    >>> design = build_design("~ treat | I(age^2) + race", load_lalonde(), scope={})
    >>> match_terms(design.moments, "I(age ** 2)")
    array([ True, False, False, False])
    """
    pairs = list(zip(columns.terms, columns.names, strict=True))
    for spelling in (str, _canonical):
        wanted = spelling(str(key))
        matches = np.array([wanted in (spelling(term), spelling(name)) for term, name in pairs])
        if matches.any():
            return matches
    if not pairs:
        raise KDBError(f"{key!r} names no term, since no moments are balanced. Set moments=.")
    valid = list(dict.fromkeys([*columns.terms, *columns.names]))
    raise KDBError(f"{key!r} names no term or column. Choose from {quoted(valid, 40)}.")


def _canonical(name: str) -> list[str]:
    name = re.sub(r"""\bQ\((["'])(.*?)\1\)""", r"\2", name)
    name = re.sub(r"\bfactor\(", "C(", name)
    return sorted(re.sub(r"[\s`]", "", name).replace("**", "^").split(":"))


def _table(design: Design) -> Table:
    return Table(design.source).take(design.rows)


def _outcome_expression(text: str, table: Table, scope: Scope) -> Expression:
    position = table.names.find(text)
    if position is None:
        return parse_outcome(tokenize(text), table.names, scope)
    return Expression.of_column(position, table.names)


def _require_complete(variable: Variable, table: Table, advice: str) -> None:
    if (missing := variable.missing()).any():
        raise DataError(
            f"{variable.name!r} is missing in {table.describe(missing)} of those that the weights "
            f"balance, and leaving them out would undo the balance. {advice}"
        )
