"""Where the work runs. Each pool is a blocking call, which `lanes` threads may make at the same time."""

import queue
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

from casmhe.errors import InputError

Pool: TypeAlias = tuple[Callable[..., Any], int]  # the call, and the lanes
WAIT_FOR_WORKERS_S = 30


class WorkerLost(Exception):
    """A worker died with this log in hand."""


@contextmanager
def local(workers: int) -> Iterator[Pool]:
    """One executor for each process, since an executor that loses a process fails all the work that it holds."""
    from loky import BrokenProcessPool, ProcessPoolExecutor

    def start() -> Any:
        return ProcessPoolExecutor(max_workers=1, env={"OPENBLAS_NUM_THREADS": "1"})

    idle: queue.SimpleQueue[int] = queue.SimpleQueue()
    executors = [start() for _ in range(workers)]
    for index in range(workers):
        idle.put(index)

    def call(*task: Any) -> Any:
        index = idle.get()
        try:
            try:
                future = executors[index].submit(*task)
            except BrokenProcessPool:  # it died before this log came
                executors[index] = start()
                future = executors[index].submit(*task)
            return future.result()
        except BrokenProcessPool:
            raise WorkerLost("its worker was killed; run again to retry it") from None
        finally:
            idle.put(index)

    try:
        yield call, 2 * workers  # while one thread waits for its worker, another reads or writes
    finally:
        for executor in executors:
            executor.shutdown(wait=False, kill_workers=sys.exception() is not None)


@contextmanager
def cluster(address: str) -> Iterator[Pool]:
    """Dask retries the task of a dead worker on another, and gives up on one that keeps killing them."""
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise InputError("--scheduler needs Dask; install casmhe's extra [fleet]") from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError, TimeoutError):
        raise InputError(f"no Dask scheduler answers at {address}; start one, or check the address") from None
    staffed_at = time.monotonic()

    def call(*task: Any) -> Any:
        nonlocal staffed_at
        future = client.submit(*task, pure=False)
        while True:
            try:
                result = future.result(timeout=2)
            except KilledWorker:
                raise WorkerLost("every worker that took it was killed; run again to retry it") from None
            except TimeoutError:
                if client.nthreads():
                    staffed_at = time.monotonic()
                elif time.monotonic() - staffed_at > WAIT_FOR_WORKERS_S:
                    raise WorkerLost("the cluster has no workers; start some, and run again") from None
            else:
                staffed_at = time.monotonic()
                return result

    with client:
        yield call, 2 * max(len(client.nthreads()), 2)
