"""The proposals that rejuvenate particles. Each is refitted to the cloud at every temperature."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar, Protocol, Self

import torch
from torch import Tensor

from gp_inverse.numerics.mixture import Mixture, fit_shares, from_shares, independent_axes
from gp_inverse.numerics.randomness import gamma, normal, uniform
from gp_inverse.smc import tuning

Proposal = tuple[Tensor, Tensor | None]


class Steps(Protocol):
    """What a Metropolis chain needs."""

    def locate(self, position: Tensor) -> Tensor:
        """(n, 1 + m): the log density that proposals are reversible for, then the move's notes."""

    def propose(
        self, position: Tensor, located: Tensor, step: int, generator: torch.Generator
    ) -> Proposal:
        """The points, and the log of the backward over the forward density, apart from `locate`."""

    def tuned(self, acceptance: Tensor, step: int) -> Self: ...


class Move(Steps, Protocol):
    takes_stretches: ClassVar[bool]  # whether `Stretch` may help out where it mixes slowly

    def fitted(
        self, position: Tensor, weights: Tensor, chains: int, autocorrelation: float
    ) -> "Move":
        """The move for this weighted cloud, whose rows are ordered by chain.

        `autocorrelation` is the correlation that the last chains kept with their starts.
        """


@dataclass(frozen=True)
class RandomWalk:
    """The paper's move: Gaussian steps with 2.38^2 / d times the cloud's covariance."""

    takes_stretches: ClassVar[bool] = False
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
    ) -> Proposal:
        assert self.factor is not None
        return torch.addmm(position, normal(position.shape, generator), self.factor.T), None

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

    takes_stretches: ClassVar[bool] = True
    whole: Mixture | None = None
    halves: Mixture | None = None
    step_size: Tensor | float = 0.7
    jump_acceptance: Tensor | float = 1.0

    def fitted(
        self, position: Tensor, weights: Tensor, chains: int, autocorrelation: float
    ) -> "MixtureCrankNicolson":
        effective, dim = 1.5 * chains, position.shape[-1]
        may_grow = autocorrelation > tuning.GOOD_CORRELATION or bool(
            self.jump_acceptance < tuning.GOOD_JUMP_ACCEPTANCE
        )
        shares = fit_shares(position, weights, self.whole, effective, may_grow=may_grow)
        first = torch.arange(len(position), device=position.device) < len(position) // 2
        other_half = torch.stack([~first, first]).double().clamp(min=tuning.OWN_HALF_SHARE)
        halves = from_shares(position.expand(2, -1, dim), shares * other_half[:, None], effective)
        mass = shares.sum(-1)
        evened = (1 - tuning.EVEN_SHARE) * mass / mass.sum() + tuning.EVEN_SHARE / len(mass)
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
    ) -> Proposal:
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
        freedom = degrees_of_freedom(dim)
        chi_squared = 2 * gamma((freedom + (0 if _is_jump(step) else dim)) / 2, shape, generator)
        if _is_jump(step):
            return torch.addcmul(means, noise, (freedom / chi_squared).sqrt()).view(
                count, dim
            ), None
        # A tenth of the steps are up to 100 times shorter, for chains in a narrow spot.
        size = self.step_size * (66 * (uniform(shape, generator) - 0.1).clamp(max=0)).exp2()
        kept = torch.lerp(means, position.view(2, -1, dim), (1 - size.square()).sqrt())
        scale = size * ((freedom + distance) / chi_squared).sqrt()
        return torch.addcmul(kept, noise, scale).view(count, dim), None

    def tuned(self, acceptance: Tensor, step: int) -> "MixtureCrankNicolson":
        if _is_jump(step):
            return replace(self, jump_acceptance=acceptance)
        size = self.step_size * (1.5 * (acceptance - tuning.TARGET_ACCEPTANCE)).exp()
        return replace(self, step_size=size.clamp(1e-8, 1.0))

    def _log_joint(self, distances: Tensor, dim: int) -> Tensor:
        assert self.halves is not None
        freedom = degrees_of_freedom(dim)
        decay = (distances / freedom).log1p()
        return torch.add(self.halves.log_heights, decay, alpha=-(freedom + dim) / 2)


@dataclass(frozen=True)
class Stretch:
    """Moves of every scale, for heavy tails and for scales that differ within the cloud.

    Even steps stretch a particle's distance from another particle, as in Goodman and Weare's
    sampler. Odd ones add a share of the difference between two others, as in differential
    evolution. Each changes a random set of coordinates, on the parameters' axes or the cloud's.
    """

    ranked: Tensor
    axes: Tensor
    inverse_axes: Tensor
    lower: Tensor
    upper: Tensor

    @classmethod
    def about(cls, position: Tensor, log_likelihood: Tensor) -> "Stretch":
        """For an equally weighted cloud."""
        ranked = position[log_likelihood.argsort(descending=True, stable=True)]
        low, high = position.aminmax(dim=0)
        margin = tuning.STRETCH_MARGIN * (high - low)
        return cls(ranked, *independent_axes(position), low - margin, high + margin)

    def locate(self, position: Tensor) -> Tensor:
        return position.new_zeros(len(position), 1)

    def propose(
        self, position: Tensor, located: Tensor, step: int, generator: torch.Generator
    ) -> Proposal:
        count, dim = position.shape
        first, second, reach, size = uniform((4, count), generator)
        # As often one coordinate as all of them, and any number in between.
        rank = uniform((count, dim), generator)
        share = (dim ** (3 * reach - 2)).clamp(max=1)[:, None]
        moved = rank <= torch.maximum(share, rank.amin(-1, keepdim=True))
        changed = moved.sum(-1, dtype=position.dtype)
        size = tuning.SHORTEST_STEP ** size.square() * changed.rsqrt()
        if step % 2:
            direction, correction = self._other(first) - self._other(second), None
        else:
            log_factor = tuning.WIDEST_STRETCH * size * normal((count,), generator)
            # Every decade of ranks alike, since only the best particles show where a peak is.
            centre = self._other(len(self.ranked) ** -first)
            direction, correction = position - centre, changed * log_factor
            size = log_factor.expm1()
        if step // 2 % 2:
            direction = (direction @ self.inverse_axes * moved) @ self.axes
        else:
            direction = direction * moved
        proposed = torch.addcmul(position, direction, size[:, None])
        # Both ends must lie in the box, so that the way back is allowed too.
        ends = torch.stack([position, proposed])
        inside = ((ends >= self.lower) & (ends <= self.upper)).all(-1).all(0)
        return torch.where(inside[:, None], proposed, position), correction

    def tuned(self, acceptance: Tensor, step: int) -> "Stretch":
        return self

    def _other(self, level: Tensor) -> Tensor:
        return self.ranked[(level * len(self.ranked)).long().clamp(max=len(self.ranked) - 1)]


def _is_jump(step: int) -> bool:
    return step % 3 == 0


def degrees_of_freedom(dim: int) -> int:
    """Heavy tails in few dimensions. In many, they would put proposals at the wrong radius."""
    return 4 + 2 * dim


MOVES: dict[str, type[Move]] = {"adaptive": MixtureCrankNicolson, "random-walk": RandomWalk}
