"""Passes over millions of rows that make no large temporaries."""

from kdbformula.support.types import Floats

_BLOCK_CELLS = 1 << 15  # 256 KiB: a few such temporaries stay in cache
_FEWEST_BLOCK_ROWS = 64


def row_blocks(values: Floats) -> list[slice]:
    step = max(_BLOCK_CELLS // max(values[:1].size, 1), _FEWEST_BLOCK_ROWS)
    return [slice(start, start + step) for start in range(0, len(values), step)]
