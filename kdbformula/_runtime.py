"""BLAS threads and the progress line of a long fit."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

_ROWS_WORTH_THREADS = 2_500
PROGRESS_DELAY = 3.0  # seconds of work before any progress is shown

_progress_line: ContextVar[Any] = ContextVar("progress_line", default=None)


@cache
def _blas_pools() -> Any:
    import scipy.linalg  # noqa: F401  (threadpoolctl sees only the libraries already loaded)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def blas_threads(n_rows: int = 0) -> Iterator[None]:
    """Leave threads to numpy's BLAS alone, and to none on small problems.

    The numpy and scipy wheels each bring a pool whose idle threads spin, so with both active they
    take cores from each other. The large products here all go through numpy.
    """
    pools = _blas_pools()
    if n_rows >= _ROWS_WORTH_THREADS:
        paths = [pool.filepath for pool in pools.lib_controllers if "scipy.libs" in pool.filepath]
        pools = pools.select(filepath=paths)
    with pools.limit(limits=1):
        yield


@contextmanager
def progress_line(progress: bool | None) -> Iterator[None]:
    """Show what `tick` reports: at once if True, never if False, else when the work drags on."""
    if progress is False:
        yield
        return
    from tqdm import tqdm

    delay = 0.0 if progress else PROGRESS_DELAY
    layout = "kdb [{elapsed}] {desc}"
    with tqdm(bar_format=layout, delay=delay, leave=False, miniters=1) as line:
        token = _progress_line.set(line)
        try:
            yield
        finally:
            _progress_line.reset(token)


def tick(step: str) -> None:
    line = _progress_line.get()
    if line is not None:
        line.set_description_str(step, refresh=False)
        line.update()
