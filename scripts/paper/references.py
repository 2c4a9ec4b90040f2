"""Reference posteriors on the true diffusion and lung models, each with its own error.

Diffusion: two independent SMC runs on the true model; the error is the divergence between them.
Lung: importance sampling on the true model, at stratified draws of a widened surrogate posterior;
the error is the divergence between its halves. A poor proposal would show as a small effective
sample size.
"""

from pathlib import Path

import numpy as np
import torch

import gp_inverse as gi
from scripts import common

WIDENING = 0.9  # The proposal's likelihood is the surrogate's to this power.


def reference_path(out: Path, example: str, seed: int) -> Path:
    return out / "references" / f"{example}-{seed}.npz"


def true_log_likelihood(problem: gi.InverseProblem, x: torch.Tensor) -> torch.Tensor:
    misses = (np.ravel(problem.simulator(point)) - problem.observed for point in x.numpy())
    return x.new_tensor([-0.5 * np.square(miss / problem.noise.std).sum() for miss in misses])


def diffusion_reference(seed: int, path: Path, quick: bool) -> dict:
    problem, halves = gi.examples.diffusion(seed), []
    settings = (
        gi.SMCSettings(chains=40, steps=1, max_stretch=1, max_sweeps=1, ess_fraction=0.1)
        if quick
        else gi.SMCSettings(chains=600, steps=6, max_stretch=2, max_sweeps=1)
    )
    for half in range(2):
        saved = path.with_suffix(f".half{half}.npy")
        if not saved.exists():
            found = gi.sample_smc(
                lambda x: true_log_likelihood(problem, x),
                problem.prior,
                seed=half,
                settings=settings,
                num_samples=100 if quick else 6000,
            )
            np.save(saved, found.samples.numpy())
        halves.append(np.load(saved))
    return {"draws": np.vstack(halves), "error": gi.cs_divergence(*halves)}


def balanced_subset(draws: np.ndarray, count: int, bins: int = 20) -> list[int]:
    """Rows whose marginals follow those of all the draws far better than a random subset's.

    Each is the one, of its own share of the draws, that falls into the emptiest quantile bins.
    """
    bin_of = draws.argsort(0).argsort(0) * bins // len(draws)
    columns, filled, chosen = np.arange(draws.shape[1]), np.zeros((bins, draws.shape[1])), []
    for share in np.array_split(np.random.default_rng(0).permutation(len(draws)), count):
        chosen.append(int(share[filled[bin_of[share], columns].sum(-1).argmin()]))
        filled[bin_of[chosen[-1]], columns] += 1
    return chosen


def lung_reference(seed: int, path: Path, quick: bool) -> dict:
    problem, count, block = gi.examples.lung(seed), *((8, 4) if quick else (1000, 50))
    proposal, ledger = path.with_suffix(".proposal.npz"), path.with_suffix(".jsonl")
    if not proposal.exists():
        # A longer study than any that it will judge, with another seed.
        surrogate = gi.solve(
            problem,
            max_calls=12 if quick else 150,
            initial_calls=12 if quick else 30,
            batch_size=12,
            seed=1000 + seed,
            stop=gi.StopRule(tolerance=0),
            progress=False,
        ).surrogate
        x = gi.sample_smc(
            lambda x: WIDENING * surrogate.log_likelihood(x),
            problem.prior,
            seed=0,
            num_samples=1000 if quick else 20_000,
            settings=gi.SMCSettings(chains=50, max_stretch=1, max_sweeps=1)
            if quick
            else gi.SMCSettings(chains=2000),
        ).samples
        x = x[balanced_subset(x.numpy(), count)]
        np.savez(proposal, x=x, log_likelihood=WIDENING * surrogate.log_likelihood(x))
    x, proposed = np.load(proposal).values()
    for start in range(block * len(common.read_records(ledger)), count, block):
        values = true_log_likelihood(problem, torch.from_numpy(x[start : start + block]))
        common.append_record(ledger, {"values": values.tolist()})
    log_weights = (
        np.concatenate([record["values"] for record in common.read_records(ledger)]) - proposed
    )

    def resampled(part: slice) -> np.ndarray:
        cumulative = np.cumsum(np.exp(log_weights[part] - log_weights[part].max()))
        return x[part][
            np.searchsorted(cumulative, (np.arange(12_000) + 0.5) / 12_000 * cumulative[-1])
        ]

    weights = np.exp(log_weights - log_weights.max())
    return {
        "draws": resampled(slice(None)),
        "error": gi.cs_divergence(resampled(slice(count // 2)), resampled(slice(count // 2, None))),
        "effective_sample_size": weights.sum() ** 2 / (weights @ weights),
    }


def main() -> None:
    builders = {"diffusion": diffusion_reference, "lung": lung_reference}
    options = common.parser(__doc__)
    options.add_argument("--examples", nargs="+", choices=builders, default=list(builders))
    options.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    arguments = common.start(options)
    for seed in arguments.seeds[: 1 if arguments.quick else None]:
        for example in arguments.examples:
            path = reference_path(arguments.out, example, seed)
            path.parent.mkdir(exist_ok=True)
            if not path.exists():
                np.savez(path, **builders[example](seed, path, arguments.quick))
            figures = {
                name: float(value) for name, value in np.load(path).items() if not value.ndim
            }
            print(example, seed, figures, flush=True)


if __name__ == "__main__":
    main()
