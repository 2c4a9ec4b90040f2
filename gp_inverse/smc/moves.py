"""The proposals that rejuvenate particles. Each is refitted to the cloud at every temperature."""

import math
from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from gp_inverse.numerics.randomness import gamma, normal, uniform
from gp_inverse.smc.mixture import Mixture, fit_shares, from_shares

_TARGET_ACCEPTANCE = 0.3
_GOOD_JUMP_ACCEPTANCE = 0.5


class Move(Protocol):
    def fitted(
        self, position: Tensor, weights: Tensor, chains: int, autocorrelation: float
    ) -> "Move":
        """The move for this weighted cloud, whose rows are ordered by chain.

        `autocorrelation` is the correlation that the last chains kept with their starts.
        """

    def locate(self, position: Tensor) -> Tensor:
        """(n, 1 + m): the log density that proposals are reversible for, then the move's notes."""

    def propose(
        self, position: Tensor, located: Tensor, step: int, generator: torch.Generator
    ) -> Tensor: ...

    def tuned(self, acceptance: Tensor, step: int) -> "Move": ...


@dataclass(frozen=True)
class RandomWalk:
    """The paper's move: Gaussian steps with 2.38^2 / d times the cloud's covariance."""

    factor: Tensor | None = None

    def fitted(
        self, position: Tensor, weights: Tensor, chains: int, autocorrelation: float
    ) -> "RandomWalk":
        factor = from_shares(position, weights[None], chains).factors[0]
        return RandomWalk(factor * 2.38 / math.sqrt(len(factor)))

    def locate(self, position: Tensor) -> Tensor:
        return position.new_zeros(len(position), 1)

    def propose(
        self, position: Tensor, located: Tensor, step: int, generator: torch.Generator
    ) -> Tensor:
        assert self.factor is not None
        return torch.addmm(position, normal(position.shape, generator), self.factor.T)

    def tuned(self, acceptance: Tensor, step: int) -> "RandomWalk":
        return self


@dataclass(frozen=True)
class MixtureCrankNicolson:
    """Preconditioned Crank-Nicolson steps about a Student-t mixture fitted to the cloud.

    Two steps in three stay near a component that claims the particle. The third draws afresh from
    the whole mixture, which is what weighs separate modes. Both kinds are reversible for the
    mixture. Each half of the chains uses the other half's fit, as a fit to one's own position
    would bias the acceptance.
    """

    whole: Mixture | None = None
    halves: Mixture | None = None
    step_size: Tensor | float = 0.7
    jump_acceptance: Tensor | float = 1.0

    def fitted(
        self, position: Tensor, weights: Tensor, chains: int, autocorrelation: float
    ) -> "MixtureCrankNicolson":
        effective, dim = 1.5 * chains, position.shape[-1]
        may_grow = autocorrelation > 0.3 or bool(self.jump_acceptance < _GOOD_JUMP_ACCEPTANCE)
        shares = fit_shares(position, weights, self.whole, effective, may_grow=may_grow)
        # A trace of its own half keeps a component that the other half has not found.
        first = torch.arange(len(position), device=position.device) < len(position) // 2
        other_half = torch.stack([~first, first]).double().clamp(min=0.03)
        halves = from_shares(position.expand(2, -1, dim), shares * other_half[:, None], effective)
        mass = shares.sum(-1)
        evened = 0.9 * mass / mass.sum() + 0.1 / len(mass)
        whole = Mixture(mass, halves.means.mean(0), halves.covariances.mean(0))
        return replace(self, whole=whole, halves=replace(halves, weights=evened.expand(2, -1)))

    def locate(self, position: Tensor) -> Tensor:
        assert self.halves is not None
        count, dim = position.shape
        distances = self.halves.distances(position.view(2, -1, dim))
        log_joint = self._log_joint(distances, dim)
        log_density = log_joint if distances.shape[1] == 1 else log_joint.logsumexp(1, keepdim=True)
        return torch.cat([log_density, distances], 1).mT.reshape(count, -1)

    def propose(
        self, position: Tensor, located: Tensor, step: int, generator: torch.Generator
    ) -> Tensor:
        assert self.halves is not None
        count, dim = position.shape
        shape, components = (2, count // 2, 1), located.shape[1] - 1
        distances = located[:, 1:].reshape(2, -1, components)
        noise = normal((2, count // 2, dim), generator)
        if components == 1:
            means, distance, noise = (
                self.halves.means,
                distances,
                noise @ self.halves.factors[:, 0].mT,
            )
        else:
            chances = self.halves.weights[:, None]
            if not _is_jump(step):
                log_joint = self._log_joint(distances.mT, dim).mT
                chances = (log_joint - located[:, :1].reshape(shape)).exp()
            chosen = (chances.cumsum(-1)[..., :-1] < uniform(shape, generator)).sum(-1, True)
            distance, index = distances.gather(-1, chosen), chosen.expand(-1, -1, dim)
            means = self.halves.means.gather(1, index)
            noise = (noise[:, None] @ self.halves.factors.mT).gather(1, index[:, None])[:, 0]

        # A Student-t is a Gaussian of random scale: draw that, given the position if it is kept.
        freedom = _freedom(dim)
        chi_squared = 2 * gamma((freedom + (0 if _is_jump(step) else dim)) / 2, shape, generator)
        if _is_jump(step):
            return torch.addcmul(means, noise, (freedom / chi_squared).sqrt()).view(count, dim)
        # A tenth of the steps are up to 100 times shorter, for chains in a narrow spot.
        size = self.step_size * (66 * (uniform(shape, generator) - 0.1).clamp(max=0)).exp2()
        kept = torch.lerp(means, position.view(2, -1, dim), (1 - size.square()).sqrt())
        scale = size * ((freedom + distance) / chi_squared).sqrt()
        return torch.addcmul(kept, noise, scale).view(count, dim)

    def tuned(self, acceptance: Tensor, step: int) -> "MixtureCrankNicolson":
        if _is_jump(step):
            return replace(self, jump_acceptance=acceptance)
        size = self.step_size * (1.5 * (acceptance - _TARGET_ACCEPTANCE - 0.05)).exp()
        return replace(self, step_size=size.clamp(1e-8, 1.0))

    def _log_joint(self, distances: Tensor, dim: int) -> Tensor:
        assert self.halves is not None
        freedom = _freedom(dim)
        decay = (distances / freedom).log1p()
        return torch.add(self.halves.log_heights, decay, alpha=-(freedom + dim) / 2)


def _is_jump(step: int) -> bool:
    return step % 3 == 0


def _freedom(dim: int) -> int:
    """Heavy tails in few dimensions. In many, they would put proposals at the wrong radius."""
    return 4 + 2 * dim


MOVES: dict[str, type[Move]] = {"adaptive": MixtureCrankNicolson, "random-walk": RandomWalk}
