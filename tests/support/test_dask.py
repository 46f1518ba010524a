"""Replicates and long fits on a real cluster on the loopback interface."""

import os
import threading
import time

import joblib
import numpy as np
import pandas as pd
import psutil
import pytest

from kdbformula import kdb, simulation

dask = pytest.importorskip("dask")
distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.slow


@pytest.fixture
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with (
        # Dask sweeps away spare copies every two seconds; a short test must not slip between.
        dask.config.set({"distributed.scheduler.active-memory-manager.interval": "20ms"}),
        distributed.LocalCluster(host="127.0.0.1", **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def test_dask_gives_the_serial_numbers_and_sends_the_arrays_once(client, simulate):
    fit = kdb("y ~ t | .", simulate(2000, columns=6), rank=200)
    study = simulation.kang_schafer, "y ~ treat | x1 + x2 + x3 + x4", ["kdb", "ebal"], 4
    with joblib.parallel_config(backend="dask"):
        replicates = fit.bootstrap(64, rng=1, progress=False).replicates
        logs = client.run(lambda dask_worker: list(dask_worker.transfer_incoming_log))
        results = simulation.monte_carlo(*study, rng=1, progress=False)
    assert replicates.equals(fit.bootstrap(64, rng=1, progress=False).replicates)
    pd.testing.assert_frame_equal(results, simulation.monte_carlo(*study, rng=1, progress=False))
    # One worker unpacks the factor and the other fetches it: once, or a second time if it went
    # idle at the very end and then stole a batch.
    fetched = [key for log in logs.values() for entry in log for key in entry["keys"]]
    assert len(fetched) in (1, 2)


def test_a_worker_killed_midway_changes_nothing(client, simulate):
    fit = kdb("y ~ t | .", simulate(600))
    pids, done_at_kill = client.run(os.getpid), []

    def kill_the_holder():
        deadline = time.monotonic() + 120
        while time.monotonic() < deadline:
            done = client.run(lambda dask_worker: dask_worker.state.executed_count)
            if sum(done.values()) >= 8:
                done_at_kill.append(sum(done.values()))
                psutil.Process(pids[max(done, key=done.get)]).kill()
                return
            time.sleep(0.02)

    killer = threading.Thread(target=kill_the_holder)
    killer.start()
    with joblib.parallel_config(backend="dask"):
        replicates = fit.bootstrap(192, rng=1, progress=False).replicates
    killer.join()
    assert done_at_kill[0] < 64  # of the run's batches
    assert replicates.equals(fit.bootstrap(192, rng=1, progress=False).replicates)


@pytest.fixture
def long_fit(simulate, monkeypatch):
    monkeypatch.setattr("kdbformula.support.blocks._MOST_ROWS", 10_000)
    data = simulate(101_000, columns=3)
    return lambda: kdb("y ~ t | .", data, progress=False)


def executed(client):
    return client.run(lambda dask_worker: dask_worker.state.executed_count)


def test_one_long_fit_runs_across_the_workers(client, long_fit):
    across = long_fit()
    assert min(executed(client).values()) > 10
    client.close()
    alone = long_fit()
    np.testing.assert_allclose(across.weights, alone.weights, rtol=1e-9)
    assert across.se == pytest.approx(alone.se, rel=1e-9)


def test_a_long_fit_outlives_a_worker_that_holds_its_blocks(client, long_fit, monkeypatch):
    from kdbformula.kernels.passes import Passes

    expected, sweep, pids, sweeps = long_fit(), Passes.sweep, client.run(os.getpid), []

    def sweep_then_kill(self, *arguments):
        sweeps.append(client.has_what())
        if len(sweeps) == 3:
            holder = max(sweeps[-1], key=lambda worker: len(sweeps[-1][worker]))
            assert sweeps[-1][holder]
            threading.Timer(0.02, psutil.Process(pids[holder]).kill).start()
        return sweep(self, *arguments)

    monkeypatch.setattr(Passes, "sweep", sweep_then_kill)
    found = long_fit()
    assert not all(map(psutil.pid_exists, pids.values()))
    assert (found.estimate, found.se) == (expected.estimate, expected.se)


def test_a_cluster_of_one_thread_works(simulate):
    fit = kdb("y ~ t | .", simulate(60), method="ebal")
    options = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": None}
    with (
        distributed.Client(host="127.0.0.1", **options),
        joblib.parallel_config(backend="dask"),
    ):
        se = fit.bootstrap(50).se
    assert se == fit.bootstrap(50).se
