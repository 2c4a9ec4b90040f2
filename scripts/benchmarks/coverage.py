"""How often the posterior's intervals hold the truth, on linear problems drawn from the prior.

The exact posterior's intervals on the same problems show how much of a miss is chance.
"""

import numpy as np
import scipy.stats
import torch

import gp_inverse as gi
from scripts import common

LEVELS = (0.5, 0.9, 0.99)


def measure(seed: int) -> dict:
    """The share of the posterior that lies below each true parameter."""
    rng = np.random.default_rng(seed)
    dim, std = int(rng.integers(2, 9)), 10 ** rng.uniform(-3, 0)
    matrix, truth = rng.standard_normal((rng.integers(1, 3 * dim), dim)), rng.standard_normal(dim)
    observed = matrix @ truth + std * rng.standard_normal(len(matrix))
    prior = torch.distributions.Normal(torch.zeros(dim), 1.0)
    problem = gi.InverseProblem(matrix.dot, prior, observed, gi.GaussianNoise(std))
    result = gi.solve(problem, max_calls=150, seed=seed, progress=False)
    covariance = np.linalg.inv(matrix.T @ matrix / std**2 + np.eye(dim))
    mean = covariance @ matrix.T @ observed / std**2
    return {
        "converged": result.converged,
        "ours": (result.samples.numpy() < truth).mean(0).tolist(),
        "exact": scipy.stats.norm.cdf(truth, mean, covariance.diagonal() ** 0.5).tolist(),
    }


def main() -> None:
    options = common.parser(__doc__)
    options.add_argument("--problems", type=int, default=60)
    arguments = common.start(options)
    log = arguments.out / "coverage.jsonl"
    for seed in range(len(common.read_records(log)), 1 if arguments.quick else arguments.problems):
        common.append_record(log, measure(seed))
    studies = common.read_records(log)
    ours, exact = (np.concatenate([study[key] for study in studies]) for key in ("ours", "exact"))
    rows = [
        [f"{level:.0%}", *(f"{(abs(x - 0.5) < level / 2).mean():.1%}" for x in (ours, exact))]
        for level in LEVELS
    ]
    common.print_table(["Interval", "Ours", "The exact posterior"], rows)
    converged = sum(study["converged"] for study in studies)
    print(f"\n{converged} of {len(studies)} problems converged, with {len(ours)} parameters.")


if __name__ == "__main__":
    main()
