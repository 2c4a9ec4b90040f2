"""How often exploration finds a second mode, in five and six dimensions.

Each model is a sum of two like terms, so swapping them fits just as well, and the priors give the
swapped mode a fair share. A study has found it if both orders of the first two parameters hold over
2% of its draws.
"""

from statistics import median

import numpy as np
from torch.distributions import LogNormal, Normal

import gp_inverse as gi
from scripts import common
from scripts.benchmarks.problems.base import Benchmark, columns, measured, near


def two_peaks(rng: np.random.Generator) -> Benchmark:
    places = np.linspace(-3, 3, 30)

    def model(x: np.ndarray) -> np.ndarray:
        centres, heights, widths = columns(x).reshape(3, 2, *x.shape[:-1], 1)
        return (heights * np.exp(-np.square((places - centres) / widths))).sum(0)

    priors = [Normal(-0.2, 1.0), Normal(0.2, 1.0), *[LogNormal(0.0, 0.4)] * 4]
    return measured(rng, model, priors, near(rng, [-1.0, 1.1, 1.0, 1.4, 0.8, 1.1], 0.05), 0.05)


def two_waves(rng: np.random.Generator) -> Benchmark:
    times = np.linspace(0, 4, 30)

    def model(x: np.ndarray) -> np.ndarray:
        slow, fast, first, second, damping = columns(x)
        waves = first * np.sin(slow * times) + second * np.sin(fast * times)
        return waves * np.exp(-damping * times)

    priors = [LogNormal(0.6, 0.5), LogNormal(0.8, 0.5), *[LogNormal(0.0, 0.4)] * 2]
    truth = near(rng, [1.4, 3.0, 1.3, 0.8, 0.3], 0.05)
    return measured(rng, model, [*priors, LogNormal(-1.0, 0.5)], truth, 0.04)


def main() -> None:
    options = common.parser(__doc__)
    options.add_argument("--studies", type=int, default=20, help="of each problem")
    arguments, rows = common.start(options), []
    count, budget = (1, 12) if arguments.quick else (arguments.studies, 400)
    for build in (two_peaks, two_waves):
        log = arguments.out / f"rival-{build.__name__}.jsonl"
        for seed in range(len(common.read_records(log)), count):
            problem = build(np.random.default_rng(seed)).problem()
            result = gi.solve(problem, max_calls=budget, seed=seed, progress=False)
            share = float((result.samples[:, 0] < result.samples[:, 1]).double().mean())
            common.append_record(log, {"calls": result.calls, "found": 0.02 < share < 0.98})
        studies = common.read_records(log)
        found = f"{sum(study['found'] for study in studies)}/{len(studies)}"
        rows.append([f"`{build.__name__}`", found, median(study["calls"] for study in studies)])
    common.print_table(["Problem", "Both modes found", "Median calls"], rows)


if __name__ == "__main__":
    main()
