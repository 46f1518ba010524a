"""Whole fits at and past each limit, every one in a process with capped memory and time. Linux."""

import resource
import subprocess
import sys
import time
import warnings

import numpy as np
import pandas as pd
from common import machine, show

from kdbformula import KDBError, kdb

GIB, SECONDS = 16, 900


def study(n, numbers=1, levels=0):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, numbers))).add_prefix("x")
    if levels:
        data["f"] = pd.Categorical(np.arange(n) % levels)
    treat = rng.random(n) < 1 / (1 + np.exp(-0.5 * data.x0))
    return pd.concat([data, pd.DataFrame({"t": treat, "y": data.x0 + rng.normal(size=n)})], axis=1)


CASES = {
    "1,000 levels, 20,000 rows": ({"n": 20_000, "levels": 1_000}, {}),
    "1,001 levels": ({"n": 20_000, "levels": 1_001}, {}),
    "2,000 columns, 1,000 rows": ({"n": 1_000, "numbers": 2_000}, {}),
    "2,001 columns": ({"n": 1_000, "numbers": 2_001}, {}),
    "100 columns, 1,000,000 rows": ({"n": 1_000_000, "numbers": 100}, {}),
    "1,000 levels, 1,000,000 rows": ({"n": 1_000_000, "levels": 1_000}, {}),
    "Exact kernel, 19,900 controls": ({"n": 39_500, "numbers": 5}, {"rank": "exact"}),
    "Exact kernel, 30,000 controls": ({"n": 60_000, "numbers": 5}, {"rank": "exact"}),
    "Exact kernel, 65,000 controls": ({"n": 130_000, "numbers": 5}, {"rank": "exact"}),
    "A formula nested 50 deep": ({"n": 500}, {"formula": f"y ~ t | {'(' * 50}x0{')' * 50}"}),
    "Nested 51 deep": ({"n": 500}, {"formula": f"y ~ t | {'(' * 51}x0{')' * 51}"}),
    "A formula of 200,000 characters": ({"n": 500}, {"formula": "y ~ t|x0" + "+ x0" * 49_998}),
    "200,004 characters": ({"n": 500}, {"formula": "y ~ t|x0" + "+ x0" * 49_999}),
}


def run_case(name):
    resource.setrlimit(resource.RLIMIT_AS, (GIB << 30, GIB << 30))
    warnings.simplefilter("ignore")
    shape, options = CASES[name]
    data, start, outcome = study(**shape), time.perf_counter(), "fitted"
    try:
        kdb(**{"formula": "y ~ t | .", **options}, data=data, estimand="ATT", progress=False)
    except KDBError:
        outcome = "refused"
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(outcome, f"{time.perf_counter() - start:.1f}", f"{peak:.1f}")


if __name__ == "__main__":
    if sys.argv[1:]:
        run_case(sys.argv[1])
    else:
        command = ["timeout", str(SECONDS), sys.executable, __file__]
        runs = {name: subprocess.run([*command, name], capture_output=True) for name in CASES}
        rows = [
            [name, *(run.stdout.decode().split() or [f"FAILED, status {run.returncode}", "", ""])]
            for name, run in runs.items()
        ]
        table = pd.DataFrame(rows, columns=["Case", "Outcome", "Seconds", "Peak GiB"])
        show(f"The ATT within {GIB} GiB and {SECONDS} s; {machine()}", table)
