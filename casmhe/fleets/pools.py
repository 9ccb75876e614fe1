"""The pools that run a fleet's work. Each is a blocking call, which several threads may make at the same time."""

import multiprocessing
import os
import queue
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

from casmhe.errors import InputError

T = TypeVar("T")
MOST_THREADS = 4096  # each is started only when there is a worker for it
WAIT_FOR_WORKERS_S = 30
LOOK_FOR_WORKERS_EVERY_S = 2


class WorkerLost(Exception):
    """A worker died with this log in hand."""


@dataclass(frozen=True)
class Pool:
    call: Callable[..., Any]
    slots: Callable[[], int]  # how many tasks it can run at once, as of now

    def map(self, task: Callable[[T], Any], items: Sequence[T], progress: Callable[[int], object]) -> list[Any]:
        """Run the tasks on threads, two to a slot: while one waits for its `call`, the other reads or writes."""
        threads, futures, running = ThreadPoolExecutor(MOST_THREADS), list[Future[Any]](), set[Future[Any]]()
        try:
            while len(futures) < len(items) or running:
                for item in items[len(futures) :][: max(2 * self.slots() - len(running), 0)]:
                    futures.append(threads.submit(task, item))
                    running.add(futures[-1])
                done, running = wait(running, LOOK_FOR_WORKERS_EVERY_S, FIRST_COMPLETED)
                progress(len(done))
            return [future.result() for future in futures]
        finally:
            threads.shutdown(wait=False, cancel_futures=True)  # closing the pool ends what is still running


def usable_cores() -> int:
    from loky import cpu_count

    return int(cpu_count())


@cache
def _parent_pipe() -> tuple[Any, Any]:
    """Return a pipe that nothing is sent on. It closes when this process ends, however that comes about."""
    return multiprocessing.Pipe(duplex=False)


def _end_with_parent(parent_pipe: Any) -> None:
    def watch() -> None:
        with suppress(EOFError, OSError):
            parent_pipe.recv()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def local(workers: int) -> Iterator[Pool]:
    """Start an executor for each process, since an executor that loses a process fails all the work that it holds."""
    from loky import BrokenProcessPool, ProcessPoolExecutor

    parent_pipe, _ = _parent_pipe()

    def start() -> Any:
        one_thread = {"OPENBLAS_NUM_THREADS": "1"}
        return ProcessPoolExecutor(max_workers=1, initializer=_end_with_parent, initargs=(parent_pipe,), env=one_thread)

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
        yield Pool(call, lambda: workers)
    finally:
        for executor in executors:
            executor.shutdown(wait=False, kill_workers=sys.exception() is not None)


@contextmanager
def cluster(address: str) -> Iterator[Pool]:
    """Connect to Dask, which retries a dead worker's task on another, and gives up on one that keeps killing them."""
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise InputError("--scheduler needs Dask; install casmhe's extra [fleet]") from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError, TimeoutError):
        raise InputError(f"no Dask scheduler answers at {address}; start one, or check the address") from None
    had_workers_at = time.monotonic()
    downloads = ThreadPoolExecutor(MOST_THREADS)

    def slots() -> int:
        with suppress(OSError):  # the scheduler is gone, which each call then reports
            return max(sum(client.nthreads().values()), 2)
        return 2

    def call(*task: Any) -> Any:
        nonlocal had_workers_at
        future = client.submit(*task, pure=False)
        # In a thread of its own, since a timeout on Dask's `result` would start a long download over and over.
        download = downloads.submit(future.result)
        while not wait([download], timeout=LOOK_FOR_WORKERS_EVERY_S).done:
            if client.nthreads():
                had_workers_at = time.monotonic()
            elif time.monotonic() - had_workers_at > WAIT_FOR_WORKERS_S:
                future.cancel()
                raise WorkerLost("the cluster has no workers; start some, and run again")
        try:
            result = download.result()
        except KilledWorker:
            raise WorkerLost("every worker that took it was killed; run again to retry it") from None
        had_workers_at = time.monotonic()
        return result

    with downloads, client:  # the client closes first, which ends any download
        yield Pool(call, slots)
