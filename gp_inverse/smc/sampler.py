"""Tempering from the prior, or from one likelihood to another, and the final mixing."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from gp_inverse.errors import InputError, NumericalError
from gp_inverse.limits import check_count, check_fraction
from gp_inverse.numerics.randomness import derive_seed, make_generator, permutation
from gp_inverse.prior.prior import Prior
from gp_inverse.smc.chains import Particles, Target, advance, correlation, pooled, resample
from gp_inverse.smc.moves import MOVES, Move
from gp_inverse.smc.tempering import next_increment

LogLikelihood = Callable[[Tensor], Tensor]


@dataclass(frozen=True, kw_only=True)
class SMCSettings:
    """How hard the sampler works. The paper's is `chains=3000, steps=30, move="random-walk"`.

    Attributes:
        chains: How many particles are resampled at each temperature, an even number.
        steps: Metropolis steps per chain. Every state becomes a particle.
        move: `"adaptive"` (Crank-Nicolson steps and jumps, about a fitted mixture) or
            `"random-walk"`.
        ess_fraction: The share of the effective sample size that a new temperature keeps.
        max_stretch: Chains that have not mixed run up to this many times `steps`, thinned.
        max_temperatures: The sampler raises a `NumericalError` rather than use more.
    """

    chains: int = 1000
    steps: int = 7
    move: str = "adaptive"
    ess_fraction: float = 0.5
    max_stretch: int = 4
    max_temperatures: int = 1000

    def __post_init__(self) -> None:
        if check_count("chains", self.chains, minimum=10) % 2:
            raise InputError(f"chains must be even, not {self.chains}.")
        for name in ("steps", "max_stretch", "max_temperatures"):
            check_count(name, getattr(self, name))
        check_fraction("ess_fraction", self.ess_fraction)
        if self.move not in MOVES:
            raise InputError(f"move must be one of {list(MOVES)}, not {self.move!r}.")


@dataclass(frozen=True)
class Cloud:
    """Equally weighted particles of prior x likelihood. `log_gain` is their log likelihood."""

    particles: Particles
    log_likelihood: LogLikelihood | None
    log_evidence: float
    move: Move
    exponents: tuple[float, ...] = ()
    autocorrelation: float = 0.0


class Sampler:
    """Each method takes a cloud and returns a new one."""

    def __init__(self, prior: Prior, settings: SMCSettings, seed: int) -> None:
        self._prior, self._settings, self._seed = prior, settings, seed
        self._generator = make_generator(seed, prior.device)

    def from_prior(self) -> Cloud:
        count = self._settings.chains * (self._settings.steps + 1)
        draws = self._prior.sample(count, derive_seed(self._seed, "prior"))
        return self.from_points(draws, None)

    @torch.no_grad()
    def from_points(self, x: Tensor, log_likelihood: LogLikelihood | None) -> Cloud:
        """A cloud of points that are already drawn from prior x likelihood."""
        particles = self._evaluate(None, log_likelihood, self._prior.to_free(x))
        return Cloud(particles, log_likelihood, 0.0, MOVES[self._settings.move]())

    def points(self, cloud: Cloud) -> Tensor:
        return self._prior.from_free(cloud.particles.position)[0]

    @torch.no_grad()
    def temper(self, cloud: Cloud, goal: LogLikelihood, include: Tensor | None = None) -> Cloud:
        """Move from the cloud's likelihood to `goal`.

        The points `include` replace a few particles, so that a narrow mode is not lost.
        """
        settings, move, log_evidence = self._settings, cloud.move, cloud.log_evidence
        position, log_prior, old = cloud.particles
        target = partial(self._evaluate, cloud.log_likelihood, goal)
        new = self._evaluate(None, goal, position).log_gain
        particles = Particles(position, log_prior + old, _no_nan(new - old))
        if include is not None and len(include):
            extra = target(self._prior.to_free(include))
            # A point that the old likelihood rules out could take over the cloud with its weight.
            floor = -math.inf if cloud.log_likelihood is None else particles.log_base.median()
            particles = _with_rows(particles, extra.take(extra.log_base > floor))
        exponents, autocorrelation = [0.0], 0.0
        while exponents[-1] < 1:
            if len(exponents) > settings.max_temperatures:
                raise NumericalError(
                    f"Tempering reached only exponent {exponents[-1]:.3g} in "
                    f"{settings.max_temperatures} temperatures. The likelihood may be unbounded, "
                    "or far too sharp for the prior."
                )
            remaining = 1 - exponents[-1]
            increment = next_increment(particles.log_gain, remaining, settings.ess_fraction)
            exponents.append(1.0 if increment == remaining else exponents[-1] + increment)
            log_weights = increment * particles.log_gain
            log_evidence += float(log_weights.logsumexp(0)) - math.log(len(log_weights))
            weights = log_weights.softmax(0)
            move = move.fitted(particles.position, weights, settings.chains, autocorrelation)
            starts = particles.take(resample(weights, settings.chains, self._generator))
            if exponents[-1] == 1:
                target = partial(self._evaluate, None, goal)
                starts = target(starts.position)
            particles, move, autocorrelation = self._rejuvenate(starts, target, exponents[-1], move)
        return Cloud(particles, goal, log_evidence, move, tuple(exponents))

    @torch.no_grad()
    def refine(self, cloud: Cloud, count: int, *, chains: int, max_thinning: int) -> Cloud:
        """`count` shuffled particles, from chains that have forgotten where they started."""
        target = partial(self._evaluate, None, cloud.log_likelihood)
        particles, move, steps = cloud.particles, cloud.move, self._settings.steps
        remembered, autocorrelation = 1.0, 0.0
        for _ in range(max_thinning):
            alive = (particles.log_base + particles.log_gain).isfinite().double()
            move = move.fitted(particles.position, alive / alive.sum(), chains, autocorrelation)
            starts = particles.take(resample(alive, chains, self._generator))
            states, move = advance(starts, target, 1.0, move, steps, self._generator)
            particles = pooled(states)
            autocorrelation = min(max(correlation(starts, states[-1]), 1e-3), 0.999)
            remembered *= autocorrelation
            if remembered < 0.02:
                break
        early = max(correlation(starts, states[steps // 3]), 1e-3) ** (1 / (steps // 3 + 1))
        per_step = autocorrelation ** (1 / steps) if autocorrelation > 0.2 else min(early, 0.999)
        thinning = min(math.ceil(math.log(0.35) / math.log(per_step)), max_thinning)
        length = thinning * max(2, math.ceil(count / chains))
        states, move = advance(states[-1], target, 1.0, move, length, self._generator, thinning)
        particles = pooled(states)
        chosen = permutation(len(particles.position), self._generator)[:count]
        left = correlation(states[0], states[1])
        return replace(cloud, particles=particles.take(chosen), move=move, autocorrelation=left)

    def _rejuvenate(
        self, starts: Particles, target: Target, exponent: float, move: Move
    ) -> tuple[Particles, Move, float]:
        states, steps = [starts], self._settings.steps
        correlations: list[float] = []
        while len(correlations) < self._settings.max_stretch and min(correlations, default=1) > 0.5:
            more, move = advance(states[-1], target, exponent, move, steps, self._generator)
            states += more
            correlations.append(correlation(starts, states[-1]))
        return pooled(states[:: len(correlations)]), move, correlations[0]

    def _evaluate(
        self, start: LogLikelihood | None, goal: LogLikelihood | None, position: Tensor
    ) -> Particles:
        x, log_prior = self._prior.from_free(position)
        if goal is None:
            return Particles(position, log_prior, torch.zeros_like(log_prior))
        # The likelihood never sees a point outside the support.
        x = torch.where(log_prior.isfinite()[:, None], x, self._prior.reference_draws[0])
        if start is None:
            return Particles(position, log_prior, _no_nan(goal(x)))
        old = start(x)
        return Particles(position, log_prior + old, _no_nan(goal(x) - old))


def _no_nan(log_values: Tensor) -> Tensor:
    return log_values.nan_to_num(-math.inf, math.inf, -math.inf)


def _with_rows(particles: Particles, extra: Particles) -> Particles:
    rows = torch.arange(len(extra.position), device=extra.position.device)
    rows = rows * (len(particles.position) // max(1, len(rows)))
    return Particles(*(field.index_copy(0, rows, new) for field, new in zip(particles, extra)))
