"""Independent jobs on several cores. One plant is one sequential job."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

Job = TypeVar("Job")
Done = TypeVar("Done")


def spread(work: Callable[[Job], Done], jobs: Sequence[Job], workers: int | None) -> Iterator[Done]:
    """Yield each job's outcome in order, from at most this many processes, or one for each core."""
    if len(jobs) < 2 or workers == 1:
        yield from map(work, jobs)
        return
    # Unlike multiprocessing, loky neither forks a process that has threads nor runs the caller's
    # script again, so it serves in a notebook too. Its count of cores heeds a container's limit.
    import loky

    count = min(workers or loky.cpu_count(), len(jobs))
    pool = loky.ProcessPoolExecutor(count, env={"OPENBLAS_NUM_THREADS": "1"})
    try:
        yield from pool.map(work, jobs)
    except BaseException:
        pool.shutdown(kill_workers=True)
        raise
    pool.shutdown()
