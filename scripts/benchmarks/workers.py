"""How busy 8 workers are, in batch and in asynchronous mode, when run times are uneven.

The simulator sleeps for a log-normal time of sigma 1. "Busy" is the sum of the run times over 8
times the wall time of `solve`, so it counts starting the workers and waiting for the last runs.
It is also given up to the moment that the last run starts, after which there is no work to give.
"""

import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import gp_inverse as gi
from scripts import common

WORKERS = 8


@dataclass(frozen=True)
class Sleeping:
    simulator: Any
    median: float
    log: Path

    def __call__(self, x: np.ndarray) -> np.ndarray:
        seconds = self.median * np.random.default_rng(x.view(np.uint64)).lognormal(0, 1)
        with self.log.open("a") as file:
            file.write(f"{time.time()} {time.time() + seconds}\n")
        time.sleep(seconds)
        return self.simulator(x)


def measure(example: str, median: float, seed: int, asynchronous: bool, max_calls: int) -> dict:
    plain = getattr(gi.examples, example)()
    with tempfile.TemporaryDirectory() as folder:
        simulator = Sleeping(plain.simulator, median, Path(folder, "times"))
        problem = gi.InverseProblem(simulator, plain.prior, plain.observations, plain.noise)
        options: dict[str, Any] = {"workers": WORKERS, "asynchronous": asynchronous, "seed": seed}
        started = time.time()
        result = gi.solve(problem, max_calls=max_calls, progress=False, **options)
        wall, (starts, ends) = time.time() - started, np.loadtxt(simulator.log).T - started

    def busy_until(moment: float) -> float:
        return (np.minimum(ends, moment) - starts).sum() / (WORKERS * moment)

    return {
        "calls": result.calls,
        "stop_reason": result.stop_reason,
        "wall": wall,
        "busy": busy_until(wall),
        "busy_with_work": busy_until(starts.max()),
        "round": float(np.median([past.seconds for past in result.history])),
    }


def main() -> None:
    options = common.parser(__doc__)
    options.add_argument(
        "--example", default="diffusion", choices=["diffusion", "lynx_hare", "lung"]
    )
    options.add_argument("--median", type=float, default=30.0, help="of the run times, in seconds")
    options.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    options.add_argument("--modes", nargs="+", default=["asynchronous", "batch"])
    arguments, rows = common.start(options), []
    example, median, seeds, budget = (
        ("gaussian", 0.01, [0], 24)
        if arguments.quick
        else (arguments.example, arguments.median, arguments.seeds, 400)
    )
    for mode in arguments.modes:
        for seed in seeds:
            log = arguments.out / "async" / f"{example}-{median:g}-{mode}-{seed}.jsonl"
            if not common.read_records(log):
                common.append_record(
                    log, measure(example, median, seed, mode == "asynchronous", budget)
                )
            found = common.read_records(log)[0]
            row = "{calls}|{stop_reason}|{wall:.0f}|{busy:.0%}|{busy_with_work:.0%}|{round:.1f}"
            rows.append([mode, seed, *row.format(**found).split("|")])
    headings = "Mode|Seed|Calls|End|Wall time, s|Busy|Until the last start|Median round, s"
    common.print_table(headings.split("|"), rows)


if __name__ == "__main__":
    main()
