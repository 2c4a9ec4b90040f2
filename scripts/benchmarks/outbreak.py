"""The stochastic epidemic, against a reference that averages many outbreaks at each point.

The reference is a spline through those means on a grid about the true rates, so it owes nothing to
the library.
"""

import numpy as np
from scipy.interpolate import RegularGridInterpolator
from scipy.stats import lognorm, norm

import gp_inverse as gi
from gp_inverse.examples.gillespie import NOISE, TRUE_RATES, ill_each_day
from scripts import common

LOW, HIGH, KNOTS = 0.82 * TRUE_RATES, 1.18 * TRUE_RATES, 6


def reference(problem: gi.InverseProblem, repeats: int) -> np.ndarray:
    axes, rng = np.linspace(LOW, HIGH, KNOTS).T, np.random.default_rng(0)
    knots = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, 2)
    means = np.array([ill_each_day(x, seed, repeats) for seed, x in enumerate(knots)])
    trend = RegularGridInterpolator(tuple(axes), means.reshape(KNOTS, KNOTS, -1), "cubic")
    x = rng.uniform(LOW, HIGH, (200_000, 2))
    log_weights = norm.logpdf(problem.observed, trend(x), NOISE).sum(-1)
    log_weights += lognorm.logpdf(x, 0.4, scale=[0.7, 0.25]).sum(-1)
    weights = np.exp(log_weights - log_weights.max())
    return rng.choice(x, 20_000, p=weights / weights.sum())


def main() -> None:
    arguments, problem = common.start(common.parser(__doc__)), gi.examples.outbreak()
    log = arguments.out / "outbreak.jsonl"
    if seeds := range(len(common.read_records(log)), 1 if arguments.quick else 5):
        draws = reference(problem, 5 if arguments.quick else 5000)
    for seed in seeds:
        calls = 10 if arguments.quick else 400
        result = gi.solve(problem, max_calls=calls, seed=seed, progress=False)
        error = gi.cs_divergence(result.samples, draws)
        row = [seed, result.calls, result.stop_reason, f"{result.scatter:.2f}", f"{error:.3f}"]
        common.append_record(log, {"row": row})
    rows = [record["row"] for record in common.read_records(log)]
    common.print_table(["Seed", "Calls", "Outcome", "Scatter", "CS"], rows)


if __name__ == "__main__":
    main()
