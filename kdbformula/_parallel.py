"""Independent tasks through joblib, with the same numbers on any back end."""

import pickle
import warnings
from collections.abc import Callable, Sequence
from contextlib import closing
from typing import Any, TypeVar

from kdbformula._runtime import PROGRESS_DELAY, blas_threads

Task = TypeVar("Task")
Answer = TypeVar("Answer")

# Enough batches to share out evenly and move a progress bar; few enough to cost nothing.
_BATCHES = 64


def run_tasks(
    work: Callable[[Task], Answer],
    tasks: Sequence[Task],
    *,
    n_jobs: int | None,
    progress: bool | None,
    label: str,
) -> list[Answer]:
    """Return ``[work(task) for task in tasks]``. `work` may carry large arrays; tasks are small."""
    import joblib
    from tqdm import tqdm

    n_workers = joblib.effective_n_jobs(n_jobs)
    size = max(1, len(tasks) // max(_BATCHES, 4 * n_workers))
    shared = _share(work) if n_workers > 1 else work  # joblib runs a lone worker's tasks right here
    calls = (
        joblib.delayed(_run_batch)(shared, tasks[start : start + size])
        for start in range(0, len(tasks), size)
    )
    # Dask drops a worker's copy of `work` unless it can see tasks that still need it.
    ahead = "2 * n_jobs" if shared is work else "all"
    parallel = joblib.Parallel(n_jobs, return_as="generator", batch_size=1, pre_dispatch=ahead)
    answers: list[Answer] = []
    delay = 0.0 if progress else PROGRESS_DELAY
    with (
        tqdm(total=len(tasks), desc=label, delay=delay, disable=progress is False) as bar,
        # Closing the generator stops the workers, wherever Ctrl-C lands.
        closing(parallel(calls)) as batches,
    ):
        for batch in batches:
            answers += batch
            bar.update(len(batch))
    return answers


def _run_batch(work: Callable[[Task], Answer], tasks: Sequence[Task]) -> list[Answer]:
    # One thread everywhere, because the number of threads changes the rounding.
    with blas_threads():
        return [work(task) for task in tasks]


def _share(work: Callable[..., Any]) -> Any:
    """Under Dask, a future for `work`, which each worker then fetches once."""
    from joblib.parallel import get_active_backend

    client = getattr(get_active_backend()[0], "client", None)
    if client is None:
        return work
    import cloudpickle

    # Scattered data dies with the workers that hold it. A task's result is made again.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Sending large graph")
        return client.submit(pickle.loads, cloudpickle.dumps(work), pure=False)
