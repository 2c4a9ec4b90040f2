"""How often 90% intervals hold the truth under each kind of noise, on problems from the prior.

The exact posterior, by importance sampling with SciPy's densities, shows how much of a miss is
chance. Each problem has two parameters, and the noise has one unknown, if it takes any.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import stats

import gp_inverse as gi
from scripts import common

TIMES = np.linspace(0, 4, 12)
PRIORS = {"amount": stats.lognorm(0.4, scale=20), "rate": stats.lognorm(0.4, scale=0.5)}
UNKNOWN = stats.uniform(0.1, 0.4)
LIMIT, DRAWS = 4.0, 200_000


class Kind(NamedTuple):
    """`law` is SciPy's, given the outputs and the unknown."""

    noise: Any
    law: Callable[[np.ndarray, np.ndarray], Any]
    limit: float = -np.inf


class Lasting:
    """AR(1) errors of unit variance."""

    def __init__(self, mean: np.ndarray, correlation: np.ndarray) -> None:
        self.mean, self.correlation = mean, correlation

    def rvs(self, random_state: np.random.Generator) -> np.ndarray:
        lags = abs(np.subtract.outer(*[np.arange(len(TIMES))] * 2))
        return random_state.multivariate_normal(self.mean, self.correlation**lags)

    def logpdf(self, observed: np.ndarray) -> np.ndarray:
        z, link = observed - self.mean, self.correlation
        later = stats.norm.logpdf(z[:, 1:], link * z[:, :-1], np.sqrt(1 - link**2))
        return np.column_stack([stats.norm.logpdf(z[:, 0]), later])


KINDS = {
    "relative": Kind(gi.GaussianNoise(0.3, UNKNOWN), lambda y, u: stats.norm(y, 0.3 + u * y)),
    "autocorrelation": Kind(gi.GaussianNoise(1.0, autocorrelation=UNKNOWN), Lasting),
    "Student-t": Kind(gi.StudentTNoise(UNKNOWN, 3), lambda y, u: stats.t(3, y, u)),
    "log-normal with a detection limit": Kind(
        gi.LogNormalNoise(UNKNOWN, LIMIT), lambda y, u: stats.lognorm(u, scale=y), LIMIT
    ),
    "Poisson": Kind(gi.PoissonNoise(), lambda y, u: stats.poisson(y)),
    "negative binomial": Kind(
        gi.NegativeBinomialNoise(UNKNOWN), lambda y, u: stats.nbinom(1 / u, 1 / (1 + u * y))
    ),
    "Laplace, as a `Noise`": Kind(
        gi.Noise(lambda y, width: torch.distributions.Laplace(y, width), width=UNKNOWN),
        stats.laplace,
    ),
}


def model(x: np.ndarray) -> np.ndarray:
    return x[..., :1] / (1 + x[..., 1:2] * TIMES) ** 2 + 1


def exact_shares(kind: Kind, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """A truth, its observations, and the share of the exact posterior below each true value."""
    priors = (*PRIORS.values(), UNKNOWN)
    draws = np.column_stack([prior.rvs(DRAWS + 1, rng) for prior in priors])
    truth, draws = draws[0], draws[1:]
    observed = np.maximum(kind.law(model(truth), truth[2]).rvs(random_state=rng), kind.limit)

    def log_likelihood(x: np.ndarray) -> np.ndarray:
        law = kind.law(model(x), x[:, 2:])
        terms = law.logpmf(observed) if hasattr(law, "logpmf") else law.logpdf(observed)
        if (observed <= kind.limit).any():
            terms = np.where(observed <= kind.limit, law.logcdf(observed), terms)
        return terms.sum(-1)

    # The prior's draws are too few for a narrow posterior, but they show where it is.
    heights = log_likelihood(draws)
    plausible = draws[heights > heights.max() - 12]
    box = rng.uniform(plausible.min(0), plausible.max(0), (2 * DRAWS, 3))
    heights = log_likelihood(box) + sum(p.logpdf(column) for p, column in zip(priors, box.T))
    return truth, observed, np.average(box < truth, 0, np.exp(heights - heights.max()))


def measure(name: str, seed: int) -> dict:
    kind, rng = KINDS[name], np.random.default_rng([seed, list(KINDS).index(name)])
    truth, observed, exact = exact_shares(kind, rng)
    problem = gi.InverseProblem(model, PRIORS, observed, kind.noise)
    result = gi.solve(problem, max_calls=150, seed=seed, progress=False)
    ours = torch.column_stack([result.samples, *result.noise_samples.values()]).numpy()
    return {
        "calls": result.calls,
        "converged": result.converged,
        "ours": (ours < truth[: ours.shape[1]]).mean(0).tolist(),
        "exact": exact[: ours.shape[1]].tolist(),
    }


def main() -> None:
    options = common.parser(__doc__)
    options.add_argument("--problems", type=int, default=20)
    arguments, rows = common.start(options), []
    for number, name in enumerate(list(KINDS)[: 1 if arguments.quick else None]):
        log = arguments.out / f"noise-coverage-{number}.jsonl"
        for seed in range(
            len(common.read_records(log)), 1 if arguments.quick else arguments.problems
        ):
            common.append_record(log, measure(name, seed))
        studies = common.read_records(log)
        ours, exact = (np.concatenate([s[key] for s in studies]) for key in ("ours", "exact"))
        rows.append(
            [
                name,
                f"{sum(study['converged'] for study in studies)}/{len(studies)}",
                f"{np.median([study['calls'] for study in studies]):.0f}",
                *(f"{(abs(x - 0.5) < 0.45).mean():.0%}" for x in (ours, exact)),
                f"{abs(ours - exact).max():.3f}",
            ]
        )
    headings = ["Noise", "Converged", "Median calls", "Ours", "Exact", "Largest gap in the CDF"]
    common.print_table(headings, rows)


if __name__ == "__main__":
    main()
