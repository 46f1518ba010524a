"""The benchmarks' own arithmetic, on which the published figures rest."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

COMMON = runpy.run_path(str(Path(__file__).parents[1] / "benchmarks" / "common.py"))


@pytest.mark.parametrize("dtype", [bool, object])
def test_coverage_counts_every_hit(dtype):
    hits = pd.Series([np.True_, np.True_, np.True_, np.False_], dtype=dtype)
    assert COMMON["percent"](hits) == "75.0%"


def test_accuracy_matches_a_worked_example():
    results = pd.DataFrame({"error": [1.0, -7.0], "se": [1.0, 3.0]})
    assert COMMON["accuracy"](results).tolist() == ["-3.000", "5.000", "0.40", "50.0%"]
