"""Running chains at one temperature until they have mixed, with the moves that it takes."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gp_inverse.smc import tuning
from gp_inverse.smc.chains import (
    Particles,
    Target,
    advance,
    correlation,
    has_a_long_upper_tail,
    is_drifting,
    pooled,
    resample,
)
from gp_inverse.smc.hamiltonian import Hamiltonian, has_gradients
from gp_inverse.smc.moves import MixtureCrankNicolson, Move, Stretch


@dataclass(frozen=True)
class Mixer:
    """A move, and what its last chains showed.

    Attributes:
        stretching: Whether stretch moves take turns with `move`.
        gradients: The move that has taken over from both, where they were slow and it can.
        may_probe: Whether the target is still to be tested for gradients.
        block_correlation: What the last chains kept of their starts after one block of steps.
        correlation: The same at their end.
        drifting: Whether their likelihood was still rising.
    """

    move: Move
    stretching: bool = False
    block_correlation: float = 0.0
    correlation: float = 0.0
    drifting: bool = False
    gradients: Hamiltonian | None = None
    may_probe: bool = False

    def sweep(
        self,
        particles: Particles,
        weights: Tensor,
        target: Target,
        exponent: float,
        shape: tuple[int, int, int],
        generator: torch.Generator,
    ) -> tuple[Particles, "Mixer"]:
        """Refit, resample, and run `shape` = (chains, steps per block, most blocks)."""
        (chains, steps, most_blocks), weights = shape, weights / weights.sum()
        if self.gradients is not None:
            return self._glide(particles, weights, target, exponent, shape, generator)
        move = self.move.fitted(particles.position, weights, chains, self.block_correlation)
        starts = particles.take(resample(weights, chains, generator))
        stretch = self.stretch(particles)
        states, found = [starts], [1.0]
        while len(found) <= most_blocks and found[-1] > tuning.MIXED:
            ends = states[-1]
            if stretch is not None:
                ends = advance(ends, target, exponent, stretch, steps, generator)[0][-1]
            more, move = advance(ends, target, exponent, move, steps, generator)
            states += more
            found.append(correlation(starts, states[-1], heavy_tails=self.stretching))
        mixer = replace(self, move=move)._after(found, starts, states[-1])
        cloud = pooled(states[:: len(found) - 1])
        return cloud, mixer.with_gradients(cloud, target) if mixer._is_slow() else mixer

    def with_gradients(self, particles: Particles, target: Target) -> "Mixer":
        """From now on, if the target has them and they are likely to pay."""
        is_large = particles.position.shape[1] >= tuning.GRADIENT_DIMENSIONS
        may_pay = is_large and self.move.takes_stretches and not _jumps_between_modes(self.move)
        if not (self.may_probe and may_pay):
            return self
        found = Hamiltonian() if has_gradients(target, particles.position) else None
        return replace(self, gradients=found, may_probe=False)

    def _is_slow(self) -> bool:
        lags = self.drifting and self.block_correlation > tuning.MIXED
        return lags or self.correlation > tuning.MIXED

    def _after(self, correlations: list[float], starts: Particles, ends: Particles) -> "Mixer":
        return replace(
            self,
            block_correlation=correlations[1],
            correlation=correlations[-1],
            drifting=is_drifting(starts, ends),
        )

    def _glide(
        self,
        particles: Particles,
        weights: Tensor,
        target: Target,
        exponent: float,
        shape: tuple[int, int, int],
        generator: torch.Generator,
    ) -> tuple[Particles, "Mixer"]:
        """`sweep` by gradients. A jump of the other move in each block keeps modes in balance."""
        assert self.gradients is not None
        chains = _gradient_chains(shape[0], particles)
        move = self.move.fitted(particles.position, weights, chains, 0.0)
        gradients = self.gradients.fitted(particles.position, weights)
        starts = particles.take(resample(weights, chains, generator))
        states, found = [starts], [1.0]
        while len(found) <= shape[2] and found[-1] > tuning.MIXED:
            (ends,), move = advance(states[-1], target, exponent, move, 1, generator)
            more, gradients = gradients.advance(
                ends, target, exponent, tuning.TRAJECTORIES, generator
            )
            states += more
            found.append(correlation(starts, states[-1]))
        mixer = replace(self, move=move, gradients=gradients)._after(found, starts, states[-1])
        if _jumps_between_modes(move):
            mixer = replace(mixer, gradients=None, may_probe=True)
        return pooled(states[1:]), mixer

    def stretch(self, particles: Particles) -> Stretch | None:
        return Stretch.about(particles.position, particles.log_gain) if self.stretching else None

    def alerted(self, particles: Particles) -> "Mixer":
        """With stretch moves from now on, if the chains lag or the peak has heavy tails."""
        if self.stretching or not self.move.takes_stretches:
            return self
        lagging = self.drifting or self.correlation > tuning.SLOW
        return replace(self, stretching=lagging or has_a_long_upper_tail(particles.log_gain))

    def thinned(
        self,
        particles: Particles,
        target: Target,
        shape: tuple[int, int, int],
        count: int,
        generator: torch.Generator,
    ) -> tuple[Particles, "Mixer"]:
        """`count` or more new states, for `shape` = (chains, steps per block, most thinning)."""
        chains, steps, max_thinning = shape
        if self.gradients is not None:
            chains = _gradient_chains(chains, particles)
            ends = particles.take(resample(torch.ones_like(particles.log_gain), chains, generator))
            kept = max(3, math.ceil(count / chains))
            states = self.gradients.advance(ends, target, 1.0, kept, generator)[0]
            # A long chain is worth many independent draws, even if its neighbours are alike.
            left = correlation(states[0], states[min(kept - 1, tuning.TRAJECTORIES)])
            return pooled(states), replace(self, correlation=left)
        starts = particles.take(resample(torch.ones_like(particles.log_gain), chains, generator))
        move, stretch, kept = self.move, self.stretch(particles), max(2, math.ceil(count / chains))
        probe, move = advance(starts, target, 1.0, move, steps // 3 + 1, generator)
        per_step = max(correlation(starts, probe[-1]), 1e-3) ** (1 / len(probe))
        if self.block_correlation > 0.2:
            per_step = self.block_correlation ** (1 / steps)
        thinning = math.log(tuning.KEPT_CORRELATION) / math.log(min(per_step, 0.999))
        thinning = min(math.ceil(thinning), max_thinning)
        states = probe[-1:]
        for length in [thinning * kept] if stretch is None else [thinning] * kept:
            ends = states[-1]
            if stretch is not None:
                ends = advance(ends, target, 1.0, stretch, max(4, length), generator)[0][-1]
            more, move = advance(ends, target, 1.0, move, length, generator, thinning)
            states += more
        left = correlation(states[1], states[2], heavy_tails=self.stretching)
        return pooled(states[1:]), replace(self, move=move, correlation=left)


def _jumps_between_modes(move: Move) -> bool:
    """Chains that keep to their modes look slow. Jumps weigh those, and trajectories cannot."""
    if not isinstance(move, MixtureCrankNicolson) or move.whole is None:
        return False
    return len(move.whole.weights) > 1 and bool(
        move.jump_acceptance > tuning.USEFUL_JUMP_ACCEPTANCE
    )


def _gradient_chains(chains: int, particles: Particles) -> int:
    wanted = tuning.GRADIENT_CHAINS_PER_DIMENSION * particles.position.shape[1]
    return min(chains, 2 * math.ceil(max(wanted, tuning.GRADIENT_CHAIN_SHARE * chains) / 2))
