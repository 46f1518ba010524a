"""From a formula and a data frame to a `Design`."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from kdbformula.data.frames import snapshot
from kdbformula.data.identifiers import note_stacked_copies
from kdbformula.data.row_options import as_clusters, as_weights, without_zero_weights
from kdbformula.data.table import Table, is_column_name
from kdbformula.design.covariates import build_columns
from kdbformula.design.dose import as_dose, check_dose, is_dose, leverage_notes
from kdbformula.design.evaluate import Names, evaluate
from kdbformula.design.functions.lookup import Scope
from kdbformula.design.missing import POLICIES, MissingCounts, complete_rows
from kdbformula.design.outside import is_means, with_frame, with_means
from kdbformula.design.records import Design, Treatment
from kdbformula.design.responses import as_outcome, as_treatment, note_copies
from kdbformula.design.strata import nest
from kdbformula.errors import DataError, KDBError
from kdbformula.formula.sides import Formula, parse_formula
from kdbformula.formula.terms import columns_of
from kdbformula.support.runtime import one_at_a_time
from kdbformula.support.text import quoted
from kdbformula.support.types import Floats


@one_at_a_time
def build_design(
    formula: str,
    data: Any,
    *,
    treated: object = None,
    moments: bool | str = True,
    sample_weights: Any = None,
    cluster: Any = None,
    strata: Any = None,
    missing: str = "drop",
    target: Any = None,
    dose: bool = False,
    reserved: Iterable[str] = (),
    scope: Scope,
) -> Design:
    """Turn a formula and its data into checked arrays.

    Parameters
    ----------
    formula : str
        ``outcome ~ treatment | covariates``, or ``~ treatment | covariates``.
    data : DataFrame, Table or dict
        From pandas, polars or pyarrow, or a dict of arrays. It is never modified.
    treated : optional
        The treated level. Needed unless the coding is plain, such as 0/1 or no/yes.
    moments : bool or str, default True
        The covariate columns, none, or terms in which ``.`` stands for the covariates.
    sample_weights, cluster, strata : str or array_like, optional
        A column name, or a value for each row. Rows of zero weight are dropped.
    missing : {"drop", "raise", "indicator"}, default "drop"
        What to do with rows that lack a value in a column that is used.
    target : DataFrame or dict, optional
        The population to which every arm is weighted: its covariates, or their means.
    dose : bool, default False
        Whether the treatment is an amount, however few its values.
    reserved : iterable of str
        Further columns for ``.`` to leave out.
    scope : mapping
        The caller's names, from `caller_scope`. Formulas see its functions, modules and scalars.

    Returns
    -------
    Design
        Its `notes` hold the warnings, none of which has been given yet.

    Examples
    --------
    >>> from kdbformula.datasets import load_lalonde
    >>> design = build_design("re78 ~ treat | I(age^2) + race", load_lalonde(), scope={})
    >>> design.covariates.names
    ('I(age^2)', 'race[black]', 'race[hispan]', 'race[white]')
    """
    _check_options(formula, missing)
    whole = Table(snapshot(data))
    set_aside = _named_columns(whole, [sample_weights, cluster, strata, *reserved])
    parsed = parse_formula(formula, moments, Names(whole, scope), set_aside)
    table = whole if sample_weights is None else without_zero_weights(whole, sample_weights)
    table = _apply_missing_policy(parsed, table, scope, missing)
    note_stacked_copies(table)

    weights: Floats = np.ones(len(table))
    weights_name = None
    if sample_weights is not None:
        variable = table.option(sample_weights, "sample_weights")
        weights, weights_name = as_weights(variable, table, "sample_weights"), variable.name
    treatment = _read_treatment(parsed, table, scope, treated, dose)
    outcome = as_outcome(evaluate(parsed.outcome, table, scope), table) if parsed.outcome else None
    covariates = build_columns(parsed.covariates, table, scope, weights, parsed.swept_in)
    if outcome:
        outcome = replace(outcome, expression=parsed.outcome)
        note_copies(outcome, covariates, table)
    is_shared = parsed.moments is parsed.covariates
    moment_columns = (
        covariates if is_shared else build_columns(parsed.moments, table, scope, weights)
    )
    clusters = None if cluster is None else as_clusters(table.option(cluster, "cluster"), table)
    layers = None
    if strata is not None:
        layers, clusters = nest(table.option(strata, "strata"), clusters, table)
    design = Design(
        formula=formula,
        outcome=outcome,
        treatment=treatment,
        covariates=covariates,
        moments=moment_columns,
        sample_weights=weights / weights.mean(),
        sample_weights_name=weights_name,
        cluster=clusters,
        strata=layers,
        source=table.frame,
        rows=table.rows,
        notes=table.notes,
        missing=missing,
        treatment_columns=frozenset(parsed.treatment.all_columns),
        reserved_columns=parsed.reserved,
        n_dropped=len(whole) - len(table),
    )
    if treatment.is_dose:
        check_dose(design, target is not None)
        return replace(design, notes=design.notes + leverage_notes(design))
    if target is None:
        return design
    if is_means(target):
        return with_means(design, target)
    return with_frame(design, parsed, target, sample_weights, scope)


def _check_options(formula: object, missing: object) -> None:
    if not isinstance(formula, str):
        raise KDBError(
            "The formula must be text such as 'outcome ~ treatment | covariates', not "
            f"{type(formula).__name__}. It comes first, and the data second."
        )
    if not isinstance(missing, str) or missing not in POLICIES:
        raise KDBError(f"missing must be one of {quoted(POLICIES)}, not {missing!r}.")


def _named_columns(table: Table, options: list[Any]) -> frozenset[int]:
    """The columns that options name. ``cluster=data["site"]`` names one too."""
    names = [value if is_column_name(value) else getattr(value, "name", None) for value in options]
    positions = [table.names.find(str(name)) for name in names if name is not None]
    return frozenset(position for position in positions if position is not None)


def _apply_missing_policy(formula: Formula, table: Table, scope: Scope, policy: str) -> Table:
    balanced = columns_of([*formula.covariates, *formula.moments])
    required = formula.responses if policy == "indicator" else [*formula.responses, *balanced]
    counts = MissingCounts(table, list(dict.fromkeys(required)), formula.treatment, scope)
    table = complete_rows(table, counts, policy)
    for part in (part for term in [*formula.covariates, *formula.moments] for part in term):
        for name in {table.names.label(i) for i in part.probed} & dict(counts.masks).keys():
            table.note(
                f"{part.label} never sees a gap, since another term needs {name!r} and its "
                "incomplete rows were dropped. To keep them, pass missing='indicator'."
            )
    if policy == "indicator":
        counts = MissingCounts(table, balanced, formula.treatment, scope)
        if counts.masks:
            table.note(f"Missing values were kept, and are balanced by an indicator: {counts}.")
            counts.note_one_sided(table)
    return table


def _read_treatment(
    formula: Formula, table: Table, scope: Scope, treated: object, dose: bool
) -> Treatment:
    try:
        variable = evaluate(formula.treatment, table, scope)
        if dose or is_dose(variable):
            return as_dose(variable, table, treated)
        return as_treatment(variable, treated)
    except DataError as error:
        # A group may be short only because its rows were dropped.
        raise DataError(" ".join(map(str, [error, *table.notes]))) from None
