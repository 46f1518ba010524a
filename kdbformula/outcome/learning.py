"""From a design to the outcome's Gaussian process."""

import numpy as np

from kdbformula.design import Design
from kdbformula.outcome.process import OutcomeProcess, learn_process
from kdbformula.support.types import Floats


def learn_outcome(design: Design, outcome: Floats, max_rows: int) -> OutcomeProcess:
    # A cluster that is a covariate is a confounder, so its level must not be written off as noise.
    clusters = None if clusters_are_covariates(design.study) else design.cluster_codes
    columns, codes = design.covariates_and_dose, design.treatment.arm_codes
    return learn_process(
        columns.values,
        columns.terms,
        outcome,
        codes,
        design.sample_weights,
        clusters,
        max_rows,
        design.treatment.is_dose,
    )


def clusters_are_covariates(design: Design) -> bool:
    """Whether most rows have a level, of some factor, that no other cluster has."""
    if design.cluster is None:
        return False
    codes, has_own_level = design.cluster.codes, np.zeros(len(design.rows), dtype=bool)
    for column in np.flatnonzero(design.covariates.binary):
        rows = np.flatnonzero(design.covariates.values[:, column])
        has_own_level[rows] |= (codes[rows] == codes[rows[:1]]).all()
    return bool(has_own_level.mean() > 0.5)
