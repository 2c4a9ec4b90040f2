"""`sample_smc` at its defaults on the membrane's 32 x 32 mesh, which has gradients.

Each seed's draws are kept in --out. A seed takes about ten minutes.
"""

import time
from itertools import combinations

import numpy as np
import torch

import gp_inverse as gi
from scripts import common


def main() -> None:
    options = common.parser(__doc__)
    options.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    arguments, problem = common.start(options), gi.examples.membrane(coarse=False)
    observed, solves = torch.from_numpy(problem.observed), [0]

    def log_likelihood(x: torch.Tensor) -> torch.Tensor:
        solves[0] += len(x)
        return -0.5 * ((problem.simulator(x) - observed) / problem.noise.std).square().sum(-1)

    paths = [arguments.out / f"membrane-{seed}.npz" for seed in arguments.seeds]
    for seed, path in zip(arguments.seeds, paths):
        if not path.exists():
            solves[0], started = 0, time.process_time()
            found = gi.sample_smc(log_likelihood, problem.prior, seed=seed)
            figures = [found.log_evidence, found.log_evidence_error, time.process_time() - started]
            np.savez(path, draws=found.samples, figures=[*figures, solves[0]])
        evidence, error, seconds, count = np.load(path)["figures"]
        print(
            f"{seed}: {evidence:.2f} +/- {error:.2f}, {count:.0f} solves, {seconds:.0f} s",
            flush=True,
        )
    for one, other in combinations(paths, 2):
        divergence = gi.cs_divergence(np.load(one)["draws"], np.load(other)["draws"])
        print(f"CS between {one.stem} and {other.stem}: {divergence:.4f}")


if __name__ == "__main__":
    main()
