"""Whether anybody still wants the run that this thread makes.

An executor cannot stop a task that has begun, so the task asks, and ends what it has started.
"""

import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

from gp_inverse.errors import LostRunError

_POLLING_SECONDS = 0.2
_running_here: set[str] = set()
_is_wanted: ContextVar[Callable[[], bool]] = ContextVar("is_wanted", default=lambda: True)


@contextmanager
def cancellable(token: str) -> Iterator[None]:
    dask_wants_it = _wanted_by_dask()
    _running_here.add(token)
    previous = _is_wanted.set(lambda: token in _running_here and dask_wants_it())
    try:
        yield
    finally:
        _is_wanted.reset(previous)
        cancel(token)


def cancel(*tokens: str) -> None:
    """For tasks on this process's threads."""
    _running_here.difference_update(tokens)


def _wanted_by_dask() -> Callable[[], bool]:
    """A Dask worker marks a task whose client has cancelled it, or has died."""
    if distributed := sys.modules.get("distributed"):
        with suppress(ValueError, AttributeError, KeyError):  # This is no worker's thread.
            worker = distributed.get_worker()
            task = worker.state.tasks[worker.get_current_task()]
            return lambda: task.state != "cancelled"
    return lambda: True


def wait_for(process: subprocess.Popen, limit: float | None) -> int:
    """`process.wait(limit)`, which ends early once the run is not wanted."""
    started = time.monotonic()
    while _is_wanted.get()():
        left = _POLLING_SECONDS if limit is None else started + limit - time.monotonic()
        try:
            return process.wait(min(max(left, 0), _POLLING_SECONDS))
        except subprocess.TimeoutExpired:
            if left <= 0:
                raise
    raise LostRunError("The study that asked for this run has ended.")
