"""Tables as HTML, for notebooks and for the report."""

from collections.abc import Sequence
from itertools import zip_longest

from kdbformula.output.document import Block, Facts, Table
from kdbformula.output.escape import html

_LEFT = "text-align:left"


def block(content: Block) -> str:
    lines = _facts(content) if isinstance(content, Facts) else _table(content)
    caption = f"<caption>{html(content.title)}</caption>" if content.title else ""
    return "\n".join([f'<table class="simpletable">{caption}', *lines, "</table>"])


def join(blocks: Sequence[str], notes: Sequence[str]) -> str:
    items = "".join(f"<li>{html(note)}</li>" for note in notes)
    # The classes stop a notebook from setting the text between two dollar signs as mathematics.
    opening = '<div class="tex2jax_ignore mathjax_ignore">'
    return "\n".join([opening, *blocks, *([f"<ol>{items}</ol>"] if notes else []), "</div>"])


def _facts(facts: Facts) -> list[str]:
    lines = []
    for pair in zip_longest(facts.left, facts.right):
        cells = (
            f"{_label(fact[0])}<td>{html(fact[1])}</td>" if fact else "<td></td><td></td>"
            for fact in pair
        )
        lines.append(f"<tr>{''.join(cells)}</tr>")
    return lines


def _table(table: Table) -> list[str]:
    lines = ["<thead>"]
    if table.spans:
        spans = "".join(
            f'<th colspan="{count}" style="text-align:center">{html(heading)}</th>'
            if heading
            else f'<td colspan="{count}"></td>'
            for heading, count in table.spans
        )
        lines.append(f"<tr><td></td>{spans}</tr>")
    corner = _label(table.corner, "col") if table.corner else "<td></td>"
    header = "".join(f'<th scope="col">{html(heading)}</th>' for heading in table.header)
    lines += [f"<tr>{corner}{header}</tr>", "</thead><tbody>"]
    for row in table.rows:
        cells = "".join(f"<td>{html(cell)}</td>" for cell in table.cells(row))
        lines.append(f"<tr>{_label(row.label, indented=row.indented)}{cells}</tr>")
    return [*lines, "</tbody>"]


def _label(text: str, scope: str = "row", indented: bool = False) -> str:
    style = f"{_LEFT};padding-left:1.5em" if indented else _LEFT
    return f'<th scope="{scope}" style="{style}">{html(text)}</th>'
