"""The methods of a result that show it: summaries, tables, plots and the report."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

from kdbformula.analysis import Analysis
from kdbformula.design import caller_scope, read_terms
from kdbformula.errors import emit
from kdbformula.options import check_alpha
from kdbformula.output import glance, wording
from kdbformula.output.fit_summary import fit_glance, fit_summary
from kdbformula.output.table_one import table_one, table_one_numbers
from kdbformula.output.view import Names, View

# statsmodels, matplotlib and jinja2 are slow to import, so each method imports what it needs.
if TYPE_CHECKING:
    from kdbformula.output.summary import Summary, TableOne


class ModelNames(NamedTuple):
    """What table packages ask of a statsmodels model."""

    endog_names: str
    exog_names: list[str]


class Presentation:
    _analysis: Analysis

    def __repr__(self) -> str:
        return glance.facts_text(*fit_glance(self._analysis))

    def _repr_html_(self) -> str:
        return glance.facts_html(*fit_glance(self._analysis))

    @property
    def model(self) -> ModelNames:
        """The outcome's and the treatment's names, for ``summary_col`` and maketables."""
        effect = self._analysis.required_effect()
        outcome = effect.outcome.name
        if wording.is_ratio(effect):  # the heading is the one place where those tables can say so
            outcome += f" ({wording.measure(effect)}; SE of log)"
        return ModelNames(outcome, [self._analysis.design.treatment.name])

    @property
    def cov_type(self) -> str:
        """The kind of standard error."""
        return wording.standard_error_kind(self._analysis)

    def summary(self, alpha: float = 0.05, *, labels: Mapping[str, str] | None = None) -> Summary:
        """Summarise the fit, the effect and the balance, with any warnings as notes.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.
        labels : dict, optional
            Text to show for the outcome, the treatment, a term or a column.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or call ``as_html()``, ``as_latex()`` or ``as_csv()``.

        Examples
        --------
        >>> from kdbformula import datasets, kdb
        >>> fit = kdb("re78 ~ treat | age", datasets.load_nsw(), method="unadjusted")
        >>> print(fit.summary().tables[1])
                    Average treatment effect: difference in means
        ===...
                 estimate    std err        z    P>|z|    [0.025    0.975]
        ---...
        treat        1794        669    2.681    0.007       483      3106
        ===...
        """
        from kdbformula.output.summary import Summary

        return Summary(fit_summary(self._view(labels), check_alpha(alpha)))

    def table_one(
        self, extra: str | None = None, labels: Mapping[str, str] | None = None
    ) -> TableOne:
        """Give a journal's Table 1: means (SD) or percentages and SMDs, before and after.

        Parameters
        ----------
        extra : str, optional
            More terms to describe, such as ``"married + I(re74 == 0)"``.
        labels : dict, optional
            As for `summary`.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            With the four formats of `summary`, and ``tidy()`` for the numbers as a frame.

        Examples
        --------
        >>> from kdbformula import datasets, kdb
        >>> fit = kdb("~ treat | age + educ", datasets.load_lalonde(), estimand="ATT")
        >>> table = fit.table_one("married", labels={"age": "Age, years"})
        >>> "Age, years & 25.8 (7.2) & 28.0 (10.8)" in table.as_latex()
        True
        >>> list(table.tidy().index)
        ['age', 'educ', 'married']
        """
        from kdbformula.output.summary import TableOne

        columns = None
        if extra is not None:
            columns = read_terms(self._analysis.design, extra, caller_scope())
            emit(columns.notes)
        view = View(self._analysis, Names.of(labels), columns)
        return TableOne(table_one(view), table_one_numbers(view))

    def _view(self, labels: Mapping[str, str] | None) -> View:
        return View(self._analysis, Names.of(labels))
