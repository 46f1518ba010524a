"""Tables as CSV, safe to open in a spreadsheet."""

import csv
import io
from collections.abc import Iterable, Sequence

from kdbformula.output import escape
from kdbformula.output.document import Block, Facts


def block(content: Block) -> str:
    table = content.as_table() if isinstance(content, Facts) else content
    above = [heading for heading, count in table.spans for _ in range(count)]
    header = [
        f"{span}: {heading}" if span else heading
        for span, heading in zip(above or [""] * len(table.header), table.header, strict=True)
    ]
    rows = [[table.title], [table.corner, *header]]
    rows += [[row.label, *table.cells(row)] for row in table.rows]
    return _lines(row for row in rows if any(row))


def join(blocks: Sequence[str], notes: Sequence[str]) -> str:
    return "\n".join([*blocks, *([_lines([note] for note in ["Notes", *notes])] if notes else [])])


def _lines(rows: Iterable[Sequence[str]]) -> str:
    text = io.StringIO()
    # Quoting every cell keeps it whole where the spreadsheet's own separator is a semicolon.
    writer = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_ALL)
    writer.writerows(map(escape.csv, row) for row in rows)
    return text.getvalue()
