"""The sampler on its own, for a log likelihood that is cheap to evaluate."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from gp_inverse.errors import InputError
from gp_inverse.limits import check_count
from gp_inverse.numerics.randomness import resolve_device, resolve_seed
from gp_inverse.prior.prior import Prior
from gp_inverse.smc.sampler import LogLikelihood, Sampler, SMCSettings


@dataclass(frozen=True)
class SMCResult:
    """What `sample_smc` found.

    Attributes:
        samples: (num_samples, d) float64, equally weighted.
        log_evidence: The log of the likelihood's mean over the prior.
        exponents: The temperatures, from 0 to 1.
        autocorrelation: Between successive kept states of a chain. Near 1, they did not mix.
    """

    samples: Tensor
    log_evidence: float
    exponents: tuple[float, ...]
    autocorrelation: float


def sample_smc(
    log_likelihood: LogLikelihood,
    prior: Any,
    *,
    seed: int | None = None,
    num_samples: int = 10_000,
    settings: SMCSettings | None = None,
    device: torch.device | str | None = None,
) -> SMCResult:
    """Draw from prior x likelihood by waste-free, adaptively tempered SMC.

    Args:
        log_likelihood: (n, d) float64 -> (n,), in torch. NaN counts as -inf.
        prior: Any form that `InverseProblem` takes.
    """
    settings = settings or SMCSettings()
    check_count("num_samples", num_samples)

    def checked(x: Tensor) -> Tensor:
        values = log_likelihood(x)
        if not isinstance(values, Tensor) or values.shape != x.shape[:1]:
            raise InputError(
                f"log_likelihood must return a tensor of shape ({len(x)},) for points of shape "
                f"{tuple(x.shape)}, not {getattr(values, 'shape', type(values).__name__)}. "
                "Sum over the last axis."
            )
        return values.double()

    sampler = Sampler(Prior.of(prior, resolve_device(device)), settings, resolve_seed(seed))
    cloud = sampler.temper(sampler.from_prior(), checked)
    cloud = sampler.refine(cloud, num_samples, chains=settings.chains, max_thinning=30)
    return SMCResult(
        sampler.points(cloud), cloud.log_evidence, cloud.exponents, cloud.autocorrelation
    )
