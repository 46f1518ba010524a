"""The methods of a result that show it: summaries, tables, plots and the report."""

from kdbformula.analysis import Analysis


class Presentation:
    _analysis: Analysis
