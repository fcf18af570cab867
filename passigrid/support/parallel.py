"""Independent jobs on any `concurrent.futures` executor, with results in the jobs' own order."""

import logging
import multiprocessing
import os
import pkgutil
import signal
import sys
import threading
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    CancelledError,
    Executor,
    ProcessPoolExecutor,
    wait,
)
from contextlib import contextmanager
from multiprocessing import connection
from multiprocessing.process import BaseProcess
from typing import Any, TypeVar

from coordinator.fleet import Aborted
from passigrid import __version__
from passigrid.errors import UsageError
from passigrid.support.progress import Progress, no_progress

Result = TypeVar("Result")

_STALL_SECONDS = 1800.0
_POLL_SECONDS = 0.5  # `progress` is called at least this often, and may raise to end the wait
_LARGEST_BATCH = 50
_ANSWER_SECONDS = 60.0
_GRACE_SECONDS = 0.2  # for a worker whose results are no longer wanted


def _batch(function: Callable[..., Result], jobs: Sequence[tuple[Any, ...]]) -> list[Result]:
    return [function(*job) for job in jobs]


def run_jobs(
    function: Callable[..., Result],
    jobs: Sequence[tuple[Any, ...]],
    executor: Executor | None = None,
    task: str = "",
    progress: Progress = no_progress,
) -> list[Result]:
    """Return `function(*job)` for each job, computed on the executor or else in this process.

    `progress` is called with `task` as jobs finish. A TimeoutError is raised if none has finished
    for half an hour.
    """
    size = max(1, min(_LARGEST_BATCH, len(jobs) // 16))
    batches = [jobs[start : start + size] for start in range(0, len(jobs), size)]
    results: list[Result] = []
    if executor is None:
        for batch in batches:
            results += _batch(function, batch)
            progress(task, len(results), len(jobs))
        return results
    futures = [executor.submit(_batch, function, batch) for batch in batches]
    pending = set(futures)
    done = 0
    stalled = 0.0  # seconds since a job last finished
    try:
        while pending:
            finished, pending = wait(pending, _POLL_SECONDS, FIRST_COMPLETED)
            stalled = 0.0 if finished else stalled + _POLL_SECONDS
            if stalled >= _STALL_SECONDS:
                raise TimeoutError(f"no worker has finished a job in {_STALL_SECONDS:g} s")
            done += sum(len(future.result()) for future in finished)
            progress(task, done, len(jobs))
    finally:
        for future in pending:
            future.cancel()
    return [result for future in futures for result in future.result()]


@contextmanager
def aborting_without_workers() -> Iterator[None]:
    """Turn each way in which a pool or a cluster fails into an Aborted that names it."""
    try:
        yield
    except BrokenExecutor:
        raise Aborted("a worker process was killed; the machine may be short of memory") from None
    except CancelledError:
        raise Aborted("the Dask scheduler is gone, or has cancelled the work") from None
    except Exception as error:
        if isinstance(error, TimeoutError) or type(error).__module__.startswith("distributed."):
            raise Aborted(f"the workers failed: {error}") from None
        raise


def _follow_parent() -> None:
    """Make this worker exit when its parent is killed, where it would otherwise wait for ever."""

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent to handle
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=watch, daemon=True).start()


def _pool(cores: int) -> ProcessPoolExecutor:
    method = "spawn"  # macOS has fork, but its system libraries do not survive one
    if sys.platform == "linux" and hasattr(os, "fork"):
        import agents.design.synthesis  # noqa: F401 - imported once, for all the forks

        method = "fork"
    elif sys.platform == "win32":
        cores = min(cores, 61)  # the most that it can wait for
    return ProcessPoolExecutor(cores, multiprocessing.get_context(method), _follow_parent)


def _abandon(pool: ProcessPoolExecutor, processes: Collection[BaseProcess]) -> None:
    """Drop the jobs that wait, and kill the workers that are still busy after a moment."""
    pool.shutdown(wait=False, cancel_futures=True)
    deadline = time.monotonic() + _GRACE_SECONDS
    for process in processes:
        if not connection.wait([process.sentinel], max(deadline - time.monotonic(), 0.0)):
            process.kill()
    for process in processes:
        process.join(_ANSWER_SECONDS)


def _require_passigrid(client: Any) -> None:
    """Raise a UsageError unless the scheduler and each worker have this version of passigrid.

    The scheduler unpacks each job too. The question itself needs only the standard library.
    """
    for who, ask in (
        ("the Dask scheduler", client.run_on_scheduler),
        ("a Dask worker", client.run),
    ):
        advice = f"install passigrid[dask] {__version__} there"
        try:
            answer = client.sync(
                ask, pkgutil.resolve_name, "passigrid:__version__", callback_timeout=_ANSWER_SECONDS
            )
        except (ImportError, AttributeError) as error:
            raise UsageError(f"{who} cannot import passigrid ({error}): {advice}") from None
        versions = answer.values() if isinstance(answer, dict) else [answer]
        for version in versions:
            if version != __version__:
                raise UsageError(f"{who} has passigrid {version}: {advice}")


def _has_no_traceback(record: logging.LogRecord) -> bool:
    return not record.exc_info


@contextmanager
def _cluster(address: str) -> Iterator[Executor]:
    try:
        from distributed import Client
    except ImportError:
        raise UsageError("--scheduler needs Dask: install passigrid[dask]") from None
    try:
        client = Client(address, timeout=15)
    except (OSError, ValueError) as error:
        raise UsageError(f"no Dask scheduler answers at {address}: {error}") from None
    # Dask would log a traceback of its own for each failure that the command is about to name.
    logging.getLogger("distributed.client").addFilter(_has_no_traceback)
    with client:
        try:
            client.wait_for_workers(1, timeout=60)
        except TimeoutError:
            raise UsageError(f"the Dask scheduler at {address} has no worker") from None
        with aborting_without_workers():
            _require_passigrid(client)
        yield client.get_executor(pure=False)


@contextmanager
def workers(scheduler: str | None, worthwhile: bool) -> Iterator[Executor | None]:
    """Yield an executor for `run_jobs`, and shut it down afterwards.

    It is the Dask cluster at `scheduler`, or else a pool of this machine's cores if the work is
    `worthwhile`, or else None. After an error or Ctrl-C, a pool's jobs are not waited for.
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    if scheduler is not None:
        with _cluster(scheduler) as executor, aborting_without_workers():
            yield executor
    elif worthwhile and cores and cores > 1:
        other_children = set(multiprocessing.active_children())
        pool = _pool(cores)
        try:
            with aborting_without_workers():
                pool.submit(int).result(60)  # start now, before a progress bar starts its thread
                yield pool
        except BaseException:
            _abandon(pool, set(multiprocessing.active_children()) - other_children)
            raise
        pool.shutdown(cancel_futures=True)
    else:
        yield None
