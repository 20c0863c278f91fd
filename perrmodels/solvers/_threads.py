"""Run blocks of array work on the machine's cores. The numbers never depend on how many."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from itertools import pairwise
from threading import Lock
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")
R = TypeVar("R")

_MOST_THREADS = 8
_LOCK = Lock()
_LIMITS: list[Any] = []


def row_blocks(count: int, size: int) -> list[slice]:
    """Split rows evenly into blocks of at least `size`."""
    edges = np.linspace(0, count, max(count // size, 1) + 1).astype(int).tolist()
    return [slice(*pair) for pair in pairwise(edges)]


def each(task: Callable[[T], R], blocks: Sequence[T]) -> list[R]:
    """Return the blocks' results in order. A task must not call this itself."""
    threads = _threads() if len(blocks) > 1 else 1
    if threads == 1:
        return list(map(task, blocks))
    settings = np.geterr()

    def run(block: T) -> R:
        with np.errstate(**settings):
            return task(block)

    return list(_pool(os.getpid(), threads).map(run, blocks))


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread, because its idle threads would take the cores from ours."""
    with _LOCK:
        _LIMITS.append(None if _LIMITS else _controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _LOCK:
            # Fits may overlap, and the last to end restores what the first one found.
            if (limit := _LIMITS.pop()) is not None:
                limit.restore_original_limits()


@cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _threads() -> int:
    # joblib sets this variable in its workers, and so do administrators on shared servers.
    allowed = os.environ.get("OMP_NUM_THREADS", "")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(min(int(allowed) if allowed.isdigit() else cores or 1, _MOST_THREADS), 1)


@cache
def _pool(process: int, threads: int) -> ThreadPoolExecutor:
    """Keep a pool for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(threads, "perrmodels")
