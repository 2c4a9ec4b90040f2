"""One run in a process of its own, so that a time limit holds on any executor's workers.

A plain subprocess is used because Dask's workers are daemons, which may not use multiprocessing.
"""

import os
import pickle
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import cloudpickle
import numpy as np

from gp_inverse.errors import LostRunError, SetupError
from gp_inverse.runs.calling import call, timed_out
from gp_inverse.runs.cancelling import wait_for
from gp_inverse.runs.processes import (
    follow_parent,
    has_crashed,
    kill_tree,
    same_imports,
    was_ended_from_outside,
)
from gp_inverse.runs.records import Outcome


def call_with_time_limit(simulator: Callable, x: np.ndarray, seed: int, limit: float) -> Outcome:
    with tempfile.TemporaryDirectory(prefix="gp-inverse-") as name:
        folder = Path(name)
        (folder / "task").write_bytes(cloudpickle.dumps((simulator, x, seed)))
        arguments = [sys.executable, "-m", __name__, name, str(os.getpid())]
        child = subprocess.Popen(arguments, env=same_imports(), stdin=subprocess.DEVNULL)
        try:
            # Starting Python and importing the simulator do not count against the limit.
            while child.poll() is None and not (folder / "started").exists():
                time.sleep(0.01)
            started = time.perf_counter()
            wait_for(child, limit)
        except LostRunError as error:
            return Outcome(None, str(error), is_lost=True)
        except subprocess.TimeoutExpired:
            if not (folder / "outcome").exists():
                return timed_out(limit)
        finally:
            kill_tree(child.pid)
            child.wait()
        code = child.returncode
        if not (folder / "started").exists() and not was_ended_from_outside(code):
            raise SetupError("A worker could not load the simulator; its error output says why.")
        if not (folder / "outcome").exists():
            error_text = f"The run's process died with exit code {code}."
            seconds = time.perf_counter() - started
            return Outcome(None, error_text, seconds, is_lost=not has_crashed(code))
        outcome = pickle.loads((folder / "outcome").read_bytes())
    if isinstance(outcome, SetupError):
        raise outcome
    return outcome


def _serve(folder: Path, parent: int) -> None:
    follow_parent(parent)
    simulator, x, seed = pickle.loads((folder / "task").read_bytes())
    (folder / "started").touch()
    outcome: Outcome | SetupError
    try:
        outcome = call(simulator, x, seed)
    except SetupError as error:
        outcome = error
    (folder / "partial").write_bytes(pickle.dumps(outcome))
    (folder / "partial").rename(folder / "outcome")


if __name__ == "__main__":
    _serve(Path(sys.argv[1]), int(sys.argv[2]))
