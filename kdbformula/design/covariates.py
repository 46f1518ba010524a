"""From terms to the columns that are balanced."""

from collections.abc import Sequence

import numpy as np

from kdbformula._typing import Floats
from kdbformula.design.evaluate import evaluate
from kdbformula.design.expressions import Expression
from kdbformula.design.factors import as_covariate, check_factor, note_identifier
from kdbformula.design.matrix import Value, build_matrix, check_size, width
from kdbformula.design.missing import fill
from kdbformula.design.records import Columns
from kdbformula.design.scope import Scope
from kdbformula.design.table import Table
from kdbformula.design.terms import Term
from kdbformula.design.variables import Variable
from kdbformula.design.wording import quoted
from kdbformula.errors import DataError


def build_columns(
    terms: Sequence[Term],
    table: Table,
    scope: Scope,
    weights: Floats,
    swept_in: frozenset[int] = frozenset(),
) -> Columns:
    """Compute the terms. A value that is still missing is filled in, and gets an indicator."""
    check_size(len(table), len(terms))
    values: dict[Expression, Value] = {}
    indicated: set[int] = set()
    products: list[list[Value]] = []
    n_columns = 0
    for term in terms:
        indicators: list[Value] = []
        for expression in term:
            if expression not in values:
                values[expression], gaps = _compute(expression, table, scope, weights, swept_in)
                indicators += [_indicator(table, i) for i in gaps if i not in indicated]
                indicated.update(gaps)
        for product in [[values[part] for part in term], *([flag] for flag in indicators)]:
            n_columns += width(product)
            check_size(len(table), n_columns, product)
            products.append(product)
    columns, constant = build_matrix(products, len(table))
    if constant:
        table.note(f"Constant in the rows used, with nothing to balance: {quoted(constant, 20)}.")
    return columns


def _compute(
    expression: Expression, table: Table, scope: Scope, weights: Floats, swept_in: frozenset[int]
) -> tuple[Value, list[int]]:
    """The expression on every row, and the columns whose gaps need an indicator."""
    observed = ~table.missing(expression.columns)
    if not observed.any():
        raise DataError(f"{expression.label!r} is missing in every row. Leave it out.")
    known = table.where(observed)
    value = as_covariate(evaluate(expression, known, scope), known, is_column=expression.is_column)
    if not isinstance(value, Variable):
        check_factor(value, table)
    elif expression.is_column and expression.columns[0] in swept_in:
        note_identifier(value, table)
    if known is table:
        return value, []
    gaps = [i for i in expression.columns if table.column(i).missing().any()]
    return fill(value, observed, weights), gaps if isinstance(value, Variable) else []


def _indicator(table: Table, position: int) -> Variable:
    column = table.column(position)
    return Variable(f"{column.name}[missing]", "flag", column.missing().astype(np.float64))
