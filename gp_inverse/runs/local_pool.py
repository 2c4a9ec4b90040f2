"""Worker processes on this machine. Each has a pool of its own, so it fails alone."""

import os
import pickle
import queue
import re
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait

import cloudpickle
import loky
import numpy as np

from gp_inverse.errors import SetupError
from gp_inverse.runs.calling import call, timed_out
from gp_inverse.runs.processes import follow_parent, has_crashed, kill_tree, was_ended_from_outside
from gp_inverse.runs.records import Outcome

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_loaded: list[Callable] = []  # In a worker: its simulator, which is sent only once.


def _load(pickled: bytes) -> None:
    _loaded[:] = [pickle.loads(pickled)]


def _run(x: np.ndarray, seed: int) -> Outcome:
    return call(_loaded[0], x, seed)


def _prepare(parent: int) -> int:
    follow_parent(parent)
    # loky would swap a worker that has grown by 300 MB for one that has no simulator loaded.
    loky.process_executor._MAX_MEMORY_LEAK_SIZE = sys.maxsize
    return os.getpid()


def _exit_codes(error: Exception) -> list[int]:
    """loky gives them in words alone, as "{SIGSEGV(-11)}"."""
    return [int(code) for code in re.findall(r"\((-?\d+)\)[,}]", str(error))]


def _death(error: Exception, seconds: float) -> Outcome:
    text = f"The worker died. {' '.join(str(error).split())}"
    return Outcome(None, text, seconds, is_lost=not any(map(has_crashed, _exit_codes(error))))


class _Worker:
    def __init__(self, environment: dict[str, str]) -> None:
        self.executor = loky.ProcessPoolExecutor(1, env=environment)
        self.pid = self.executor.submit(_prepare, os.getpid()).result()

    def is_alive(self) -> bool:
        try:
            return self.executor.submit(os.getpid).result() == self.pid
        except loky.BrokenProcessPool:
            return False

    def stop(self) -> None:
        kill_tree(self.pid)
        self.executor.shutdown(wait=True)


class LocalPool:
    """`submit` gives a future of the run's `Outcome`. Workers start when first needed."""

    def __init__(self, simulator: Callable, workers: int, timeout: float | None) -> None:
        try:
            self._pickled = cloudpickle.dumps(simulator)
        except Exception as error:
            raise SetupError(
                f"The simulator cannot be sent to worker processes ({error}). Open files, locks "
                "and connections inside it, or use executor=ThreadPoolExecutor(n)."
            ) from error
        threads = str(max(1, loky.cpu_count() // workers))
        self._environment = {name: os.environ.get(name, threads) for name in THREAD_VARIABLES}
        self._timeout, self._threads = timeout, ThreadPoolExecutor(workers)
        self._idle: queue.SimpleQueue[_Worker] = queue.SimpleQueue()
        self._workers: set[_Worker] = set()
        self._lock, self._closed = threading.Lock(), False

    def submit(self, x: np.ndarray, seed: int) -> Future:
        return self._threads.submit(self._run, x, seed)

    def close(self) -> None:
        """Kill the runs in flight, and leave no process behind."""
        with self._lock:
            self._closed = True
            for worker in self._workers:
                kill_tree(worker.pid)
        self._threads.shutdown(wait=True, cancel_futures=True)
        for worker in self._workers:
            worker.executor.shutdown(wait=True)

    def _run(self, x: np.ndarray, seed: int) -> Outcome:
        try:
            worker = self._take_worker()
        except loky.BrokenProcessPool as error:
            if any(map(was_ended_from_outside, _exit_codes(error))):
                return _death(error, 0.0)
            raise SetupError(f"A worker process could not load the simulator: {error}") from error
        started = time.perf_counter()
        try:
            future = worker.executor.submit(_run, x, seed)
            if not wait([future], self._timeout).done:
                self._retire(worker)
                return timed_out(self._timeout or 0.0)
            if not isinstance(future.exception(), loky.BrokenProcessPool):
                self._idle.put(worker)
            return future.result()
        except loky.BrokenProcessPool as error:
            self._retire(worker)
            return _death(error, time.perf_counter() - started)

    def _take_worker(self) -> _Worker:
        while True:
            try:
                worker = self._idle.get_nowait()
            except queue.Empty:
                return self._start_worker()
            # One that was killed while idle must not fail a run that it never began.
            if worker.is_alive():
                return worker
            self._retire(worker)

    def _start_worker(self) -> _Worker:
        worker = _Worker(self._environment)
        with self._lock:
            self._workers.add(worker)
            if self._closed:
                kill_tree(worker.pid)
        try:
            worker.executor.submit(_load, self._pickled).result()
        except Exception as error:
            self._retire(worker)
            if isinstance(error, loky.BrokenProcessPool):
                raise
            raise SetupError(f"A worker process could not load the simulator: {error}") from error
        return worker

    def _retire(self, worker: _Worker) -> None:
        with self._lock:
            self._workers.discard(worker)
        worker.stop()
