"""How time and peak memory grow with runs, observations, prediction points and parameters.

Each case has a process of its own, so its peak is its own. Python and torch are part of the peak.
"""

import multiprocessing
import resource
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import torch

import gp_inverse as gi
from scripts import common
from scripts.benchmarks.speed.bench import Bench

BENCH = Bench(torch.device("cpu"), quick=False, peers=Path())
Work = Callable[[], Any]


def prediction(runs: int, points: int, dim: int = 30, draws: int = 0) -> Work:
    model, x = BENCH.model(runs, dim, draws), BENCH.normal(points, dim, seed=2)
    return lambda: model.log_quantile(x)


def synthetic(observations: int, dim: int) -> gi.InverseProblem:
    rng = np.random.default_rng(0)
    matrix = rng.standard_normal((dim, observations)) / (4 * dim) ** 0.5
    std = 0.05 * (observations / 400) ** 0.5  # The posterior is then the same at any size.
    observed = np.tanh(rng.standard_normal(dim) @ matrix) + std * rng.standard_normal(observations)
    prior = torch.distributions.Normal(torch.zeros(dim), 1.0)
    return gi.InverseProblem(lambda x: np.tanh(x @ matrix), prior, observed, gi.GaussianNoise(std))


def one_round(runs: int, observations: int, dim: int, method: str = "residual") -> Work:
    """A first fit, its posterior, and the next batch."""
    problem, x = synthetic(observations, dim), BENCH.normal(runs, dim, seed=3).numpy()
    learner = gi.ActiveLearner(
        problem, method=method, seed=0, earlier_runs=(x, problem.simulator(x))
    )
    return learner.ask


def whole_study(observations: int, dim: int) -> Work:
    return lambda: repr(
        gi.solve(synthetic(observations, dim), max_calls=200, seed=0, progress=False)
    )


def counts(observations: int, dim: int) -> Work:
    rng = np.random.default_rng(0)
    matrix = rng.standard_normal((dim, observations)) / (4 * dim) ** 0.5

    def expected(x: np.ndarray) -> np.ndarray:
        return 0.5 * np.exp(np.tanh(x @ matrix))

    observed = rng.poisson(expected(rng.standard_normal(dim)))
    prior = torch.distributions.Normal(torch.zeros(dim), 1.0)
    problem = gi.InverseProblem(expected, prior, observed, gi.PoissonNoise())
    return lambda: repr(gi.solve(problem, max_calls=200, seed=0, progress=False))


def many_rounds(rounds: int) -> Work:
    def work() -> str:
        resident: list[int] = []
        gi.solve(
            gi.examples.gaussian(3),
            max_calls=7 + rounds,
            batch_size=1,
            seed=0,
            stop=gi.StopRule(tolerance=0),
            progress=False,
            callback=lambda _: resident.append(psutil.Process().memory_info().rss // 2**20),
        )
        return "MB after each quarter: " + ", ".join(
            str(resident[rounds * k // 4 - 1]) for k in (1, 2, 3, 4)
        )

    return work


CASES: dict[str, tuple] = {
    "Quantile, 100,000 points, 300 runs": (prediction, 300, 100_000),
    "Quantile, 1,000,000 points, 300 runs": (prediction, 300, 1_000_000),
    "Quantile, 100,000 points, 3000 runs": (prediction, 3000, 100_000),
    "Quantile, 100,000 points, 300 runs, 100-D": (prediction, 300, 100_000, 100),
    "CFBGP quantile, 3000 points, 1000 runs, 100 draws": (prediction, 1000, 3000, 30, 100),
    "Residual round: 300 runs, 8000 observations, 10-D": (one_round, 300, 8000, 10),
    "Residual round: 3000 runs": (one_round, 3000, 8000, 10),
    "Residual round: 80,000 observations": (one_round, 300, 80_000, 10),
    "Residual round: 100 parameters": (one_round, 300, 8000, 100),
    "Whole study: 100,000 observations, 10-D": (whole_study, 100_000, 10),
    "Whole study: 100,000 Poisson counts, 10-D": (counts, 100_000, 10),
    "60 rounds": (many_rounds, 60),
}


def measure(prepare: Callable[..., Work], sizes: list[int], threads: int) -> dict:
    torch.set_num_threads(threads)
    work, started = prepare(*sizes), time.process_time()
    note, seconds = work(), time.process_time() - started
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return {"seconds": seconds, "megabytes": peak, "note": note if isinstance(note, str) else ""}


def main() -> None:
    arguments = common.start(common.parser(__doc__))
    log = arguments.out / "scaling.jsonl"
    for name, (prepare, *sizes) in (
        {"4 rounds": (many_rounds, 4)} if arguments.quick else CASES
    ).items():
        if name not in [record["name"] for record in common.read_records(log)]:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                common.append_record(
                    log,
                    {
                        "name": name,
                        **pool.submit(measure, prepare, sizes, arguments.threads).result(),
                    },
                )
    rows = [
        [r["name"], f"{r['seconds']:.3g}", f"{r['megabytes']:.0f}", r["note"]]
        for r in common.read_records(log)
    ]
    common.print_table(["Work", "Processor seconds", "Peak MB", "Note"], rows)


if __name__ == "__main__":
    main()
