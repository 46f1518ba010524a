"""Which columns rest on so few rows that their names or means would give those rows away."""

import numpy as np

from kdbformula._typing import Mask
from kdbformula.design import TREATED, Design

FEWEST_ROWS = 5


def sparse_columns(design: Design) -> tuple[Mask, Mask]:
    """The columns whose level is rare, and those whose means should be withheld."""
    columns, treated = design.covariates, design.treatment.codes == TREATED
    present = columns.values != 0
    total, in_treated = present.sum(axis=0), present[treated].sum(axis=0)
    rare = total < FEWEST_ROWS
    counts = np.stack([in_treated, total - in_treated])
    # Where a number is zero in all but one row of a group, the group's mean tells that row's value.
    telling = ((counts > 0) & (counts < FEWEST_ROWS)).any(axis=0) & ~columns.binary
    lopsided = columns.binary & (len(treated) - total < FEWEST_ROWS)
    return rare, rare | telling | lopsided
