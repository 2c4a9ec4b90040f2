"""How busy 8 workers are, in batch and in asynchronous mode, when run times are uneven.

The simulator sleeps for a log-normal time of sigma 1. "Busy" is the sum of the run times over 8
times the wall time of `solve`, so it counts starting the workers and waiting for the last runs.
"""

import time
from dataclasses import dataclass
from typing import Any

import common
import numpy as np

import gp_inverse as gi

WORKERS = 8


@dataclass(frozen=True)
class Sleeping:
    simulator: Any
    median: float

    def __call__(self, x: np.ndarray) -> np.ndarray:
        time.sleep(self.median * np.random.default_rng(x.view(np.uint64)).lognormal(0, 1))
        return self.simulator(x)


def measure(example: str, median: float, seed: int, asynchronous: bool, max_calls: int) -> dict:
    plain = getattr(gi.examples, example)()
    problem = gi.InverseProblem(
        Sleeping(plain.simulator, median), plain.prior, plain.observations, plain.noise
    )
    started = time.perf_counter()
    result = gi.solve(
        problem,
        max_calls=max_calls,
        workers=WORKERS,
        asynchronous=asynchronous,
        seed=seed,
        progress=False,
    )
    wall = time.perf_counter() - started
    return {
        "calls": result.calls,
        "stop_reason": result.stop_reason,
        "wall": wall,
        "busy": result.runs.seconds.sum() / (WORKERS * wall),
        "round": float(np.median([past.seconds for past in result.history])),
    }


def main() -> None:
    options = common.parser(__doc__)
    options.add_argument(
        "--example", default="diffusion", choices=["diffusion", "lynx_hare", "lung"]
    )
    options.add_argument("--median", type=float, default=20.0, help="of the run times, in seconds")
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
            rows.append(
                [
                    mode,
                    seed,
                    found["calls"],
                    found["stop_reason"],
                    f"{found['wall']:.0f}",
                    f"{found['busy']:.0%}",
                    f"{found['round']:.1f}",
                ]
            )
    common.print_table(
        ["Mode", "Seed", "Calls", "End", "Wall time, s", "Busy", "Median round, s"], rows
    )


if __name__ == "__main__":
    main()
