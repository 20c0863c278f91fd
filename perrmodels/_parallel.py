"""Seeded replicates on joblib, for the bootstrap and the simulation runner; and progress."""

import math
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, contextmanager
from contextvars import ContextVar
from numbers import Integral
from typing import TypeVar

import numpy as np

from perrmodels._errors import DataError
from perrmodels._options import MAX_REPLICATES, flag, whole

T = TypeVar("T")

# Each batch copies the task's data to a worker, so fewer batches are faster. More batches update
# the progress bar more often.
_BATCHES_PER_WORKER = 10
# Seconds of silence before a progress bar appears.
_PATIENCE = 2.0
_HAS_BAR = ContextVar("has_bar", default=False)


def if_slow(steps: list[str], label: str) -> Generator[str, None, None]:
    """Yield the steps, with a progress bar that names the current one once they prove slow."""
    return _with_bar(steps, label, _PATIENCE, shown=not _HAS_BAR.get())


@contextmanager
def one_bar(steps: list[str], label: str, *, shown: bool) -> Iterator[Iterator[str]]:
    """Give the steps of a long task, with a bar from the start. The tasks within it show none."""
    token = _HAS_BAR.set(True)
    try:
        with closing(_with_bar(steps, label, 0, shown=shown)) as each:
            yield each
    finally:
        _HAS_BAR.reset(token)


def _with_bar(
    steps: list[str], label: str, delay: float, *, shown: bool
) -> Generator[str, None, None]:
    from tqdm import tqdm

    form = "{desc}: {n} of {total} steps |{bar:20}| {elapsed}{postfix}"
    options = {"leave": False, "mininterval": 0, "miniters": 1, "bar_format": form}
    with tqdm(
        total=len(steps), desc=label, postfix=steps[0], delay=delay, disable=not shown, **options
    ) as bar:
        for step, following in zip(steps, [*steps[1:], ""], strict=True):
            yield step
            bar.set_postfix_str(following, refresh=False)
            bar.update()


def replicate(
    task: Callable[[np.random.Generator], T],
    reps: int,
    *,
    seed: int | None,
    n_jobs: int | None,
    progress: bool,
    label: str,
) -> list[T]:
    """Run `task` once for each replicate, and return its results in order.

    Replicate i draws from its own stream, fixed by `seed` and i alone, so neither the number of
    workers nor the backend changes a result.
    """
    import joblib
    from tqdm import tqdm

    reps = whole("reps", reps, most=MAX_REPLICATES)
    if seed is not None:
        seed = whole("seed", seed, least=0)
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise DataError(f"n_jobs must be a number of workers, or -1 for all, not {n_jobs!r}.")
    root = np.random.SeedSequence(seed)
    size = math.ceil(reps / (_BATCHES_PER_WORKER * joblib.effective_n_jobs(n_jobs)))
    batches = (
        joblib.delayed(_batch)(task, root, first, min(first + size, reps))
        for first in range(0, reps, size)
    )
    results: list[T] = []
    with tqdm(total=reps, desc=label, leave=False, disable=not flag("progress", progress)) as bar:
        # The multiprocessing backend cannot hand results over as they come.
        backend = joblib.parallel.get_active_backend()[0]
        form = "generator" if backend.supports_return_generator else "list"
        for batch in joblib.Parallel(n_jobs=n_jobs, return_as=form)(batches):
            results += batch
            bar.update(len(batch))
    return results


def _batch(
    task: Callable[[np.random.Generator], T], root: np.random.SeedSequence, first: int, last: int
) -> list[T]:
    from threadpoolctl import threadpool_limits

    seeds = (np.random.SeedSequence(root.entropy, spawn_key=(i,)) for i in range(first, last))
    # The number of BLAS threads changes the order of sums, and so the last digits.
    with threadpool_limits(limits=1):
        return [task(np.random.default_rng(seed)) for seed in seeds]
