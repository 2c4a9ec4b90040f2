"""A study for tests to kill: python study_process.py FOLDER WHEN WORKERS"""

import os
import signal
import sys
import time
from pathlib import Path

import numpy as np

MATRIX = np.array([[1.0, 0.5], [0.2, -1.0], [0.7, 0.7]])


def model(x):
    return np.sin(MATRIX @ x / 2) + MATRIX @ x


def problem(simulator=model):
    from helpers import standard_normal

    import gp_inverse as gi

    return gi.InverseProblem(
        simulator, standard_normal(2), model(np.array([0.3, -0.6])), gi.GaussianNoise(0.1)
    )


def solve(simulator=model, **options):
    from helpers import LIGHT, NEVER

    import gp_inverse as gi

    return gi.solve(
        problem(simulator),
        **{"max_calls": 18, "batch_size": 4, "seed": 0, "stop": NEVER, **LIGHT, **options},
    )


def only_once(path):
    try:
        path.touch(exist_ok=False)
    except FileExistsError:
        return False
    return True


def calls_logged(folder):
    path = Path(folder) / "calls"
    return path.read_text().splitlines() if path.exists() else []


def logged(folder):
    """A simulator that notes each call, and at one of them kills the study or hangs.

    The environment says when, so that the study is resumed with the very same simulator.
    """
    folder = str(folder)

    def simulator(x):
        when = os.environ.get("WHEN")
        with (Path(folder) / "calls").open("a") as log:
            log.write(f"{x.tolist()}\n")
        count = len(calls_logged(folder))
        if when == f"call-{count}":
            os.kill(os.getpid(), signal.SIGKILL)
        if when == "hang" and count > 8:
            time.sleep(600)
        return model(x)

    return simulator


if __name__ == "__main__":
    import gp_inverse as gi

    folder, when, workers = sys.argv[1:]
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job starts without it.
    os.environ["WHEN"], fit = when, gi.ResidualGP.fit

    def fit_or_die(self, data, memory, seed):
        if when == f"fit-{len(data.x)}":
            os.kill(os.getpid(), signal.SIGKILL)
        return fit(self, data, memory, seed)

    gi.ResidualGP.fit = fit_or_die
    solve(logged(folder), run_dir=Path(folder) / "study", workers=int(workers))
