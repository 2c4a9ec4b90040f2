"""Hamiltonian Monte Carlo, batched over the chains, for a target that has gradients."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gp_inverse.numerics.autodiff import plain_tensors
from gp_inverse.numerics.linalg import jittered_cholesky
from gp_inverse.numerics.mixture import from_shares
from gp_inverse.numerics.randomness import normal, uniform
from gp_inverse.smc import tuning
from gp_inverse.smc.chains import Particles, Target


@dataclass(frozen=True)
class Hamiltonian:
    """`covariance` is the inverse of the mass matrix, and `step_size` is in its units."""

    covariance: Tensor | None = None
    step_size: Tensor | float = tuning.FIRST_LEAPFROG_STEP

    def fitted(self, position: Tensor, weights: Tensor) -> "Hamiltonian":
        """Partly to earlier clouds, since a fit to the chains' own positions biases them."""
        found = from_shares(position, weights[None], len(position)).covariances[0]
        found = torch.lerp(found, found.diagonal().diag(), tuning.MASS_SHRINKAGE)
        if self.covariance is not None:
            scale = (found.diagonal() / self.covariance.diagonal()).sqrt().nan_to_num(1.0, 1.0)
            found = torch.lerp(scale[:, None] * self.covariance * scale, found, tuning.NEW_MASS)
        return replace(self, covariance=found)

    def advance(
        self,
        current: Particles,
        target: Target,
        exponent: float,
        trajectories: int,
        generator: torch.Generator,
    ) -> tuple[list[Particles], "Hamiltonian"]:
        """The states after each trajectory, and the tuned move. The host never waits."""
        assert self.covariance is not None
        factor, size, states = jittered_cholesky(self.covariance), self.step_size, []
        force = with_force(target, exponent, current.position)[1] @ factor
        for _ in range(trajectories):
            # Steps of many sizes serve chains in narrow spots too, and never come full circle.
            step = size * tuning.LEAPFROG_RANGE ** -uniform((len(force), 1), generator).square()
            start = momentum = normal(force.shape, generator)
            moved, pull = current, force
            for _ in range(tuning.LEAPFROGS):
                momentum = torch.addcmul(momentum, step, pull, value=0.5)
                position = torch.addmm(moved.position, step * momentum, factor.T)
                moved, pull = with_force(target, exponent, position)
                pull = pull @ factor
                momentum = torch.addcmul(momentum, step, pull, value=0.5)
            gain = _score(moved, exponent) - _score(current, exponent)
            gain = gain + (start.square() - momentum.square()).sum(-1) / 2
            accepted = uniform(gain.shape, generator).log() < gain
            current = Particles(
                torch.where(accepted[:, None], moved.position, current.position),
                *(torch.where(accepted, new, old) for new, old in zip(moved[1:], current[1:])),
            )
            force = torch.where(accepted[:, None], pull, force)
            surplus = accepted.mean(dtype=force.dtype) - tuning.TRAJECTORY_ACCEPTANCE
            size = (size * surplus.exp()).clamp(max=tuning.LONGEST_TRAJECTORY / tuning.LEAPFROGS)
            states.append(current)
        return states, replace(self, step_size=size)


def has_gradients(target: Target, position: Tensor) -> bool:
    """Whether autograd reaches the positions through the likelihood, and gives its true slopes.

    A likelihood that leaves torch for part of its work may have a gradient all the same.
    """
    try:
        found, force = with_force(target, 1.0, position[: tuning.PROBED_POINTS])
        step = tuning.PROBING_STEP * (position.flip(0)[: len(force)] - found.position)
        ahead, behind = (_score(target(found.position + s), 1.0) for s in (step, -step))
    except Exception:  # Whatever it raises without gradients, the other moves will meet.
        return False
    slope, measured = (force * step).sum(-1), (ahead - behind) / 2
    agrees = (slope - measured).abs() < tuning.SLOPE_TOLERANCE * measured.abs()
    return bool(agrees.double().mean() > 0.5)


def _score(particles: Particles, exponent: float) -> Tensor:
    return torch.add(particles.log_base, particles.log_gain, alpha=exponent)


@plain_tensors()
def with_force(target: Target, exponent: float, position: Tensor) -> tuple[Particles, Tensor]:
    """A force that is missing leaves a trajectory reversible, and only less good."""
    with torch.enable_grad():
        found = target(position := position.detach().clone().requires_grad_())
        score = _score(found, exponent)
        force = torch.autograd.grad(score.masked_fill(score == -math.inf, 0.0).sum(), position)[0]
    return Particles(*(part.detach() for part in found)), force.nan_to_num(0.0, 0.0, 0.0)
