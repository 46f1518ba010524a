"""A statsmodels Summary whose four formats all escape what users wrote."""

from typing import Any

import pandas as pd
from statsmodels.iolib.summary import Summary as StatsmodelsSummary
from statsmodels.iolib.table import SimpleTable

from kdbformula.output import as_csv, as_html, as_latex, as_text
from kdbformula.output.document import Block, Document, Facts
from kdbformula.output.escape import plain


class SummaryTable(SimpleTable):
    """One entry of ``Summary.tables``."""

    def __init__(self, content: Block) -> None:
        table = content.as_table() if isinstance(content, Facts) else content
        rows = [[row.label, *table.cells(row)] for row in table.rows]
        header = [[table.corner, *table.header]] if any(table.header) else []
        super().__init__([*header, *rows], title=table.title)
        self._content = content

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._content,)

    def as_text(self) -> str:
        return as_text.block(self._content)

    def as_html(self) -> str:
        return as_html.block(self._content)

    def as_latex_tabular(self) -> str:
        return as_latex.block(self._content)

    def as_csv(self) -> str:
        return as_csv.block(self._content)

    def _repr_html_(self) -> str:
        return as_html.join([self.as_html()], [])

    def _repr_latex_(self) -> str:
        return self.as_latex_tabular()


class Summary(StatsmodelsSummary):
    """Tables and notes, as text, HTML, LaTeX or CSV. `extra_txt` holds a note on each line."""

    def __init__(self, document: Document) -> None:
        self.tables = [SummaryTable(block) for block in document.blocks]
        self.extra_txt = "\n".join(map(plain, document.notes))

    def __repr__(self) -> str:
        return self.as_text()

    def as_text(self) -> str:
        """Give the text that `print` shows."""
        return as_text.join([table.as_text() for table in self.tables], self._notes)

    def as_html(self) -> str:
        """Give an HTML fragment."""
        return as_html.join([table.as_html() for table in self.tables], self._notes)

    def as_latex(self) -> str:
        """Give LaTeX that needs only the booktabs package."""
        return as_latex.join([table.as_latex_tabular() for table in self.tables], self._notes)

    def as_csv(self) -> str:
        """Give CSV, with a blank line between tables."""
        return as_csv.join([table.as_csv() for table in self.tables], self._notes)

    @property
    def _notes(self) -> list[str]:
        return (self.extra_txt or "").splitlines()


class TableOne(Summary):
    """The baseline table. Made by `KDBResult.table_one`."""

    def __init__(self, document: Document, numbers: pd.DataFrame) -> None:
        super().__init__(document)
        self._numbers = numbers

    def tidy(self) -> pd.DataFrame:
        """Give the unrounded means, standard deviations and standardised differences."""
        return self._numbers.copy()
