"""Particles, and Metropolis chains that advance all of them at once."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from gp_inverse.numerics.randomness import uniform
from gp_inverse.smc.moves import Move


class Particles(NamedTuple):
    """Free coordinates (n, d), whose log density is `log_base + exponent * log_gain`."""

    position: Tensor
    log_base: Tensor
    log_gain: Tensor

    def take(self, index: Tensor) -> "Particles":
        return Particles(*(field[index] for field in self))


Target = Callable[[Tensor], Particles]


def resample(weights: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Systematic resampling. The indices come out in order, and never name a zero weight."""
    cumulative = weights.cumsum(0)
    steps = torch.arange(count, dtype=weights.dtype, device=weights.device)
    levels = (steps + 1 - uniform((1,), generator)) / count * cumulative[-1]
    return torch.searchsorted(cumulative, levels).clamp(max=len(weights) - 1)


def advance(
    current: Particles,
    target: Target,
    exponent: float,
    move: Move,
    steps: int,
    generator: torch.Generator,
    keep_every: int = 1,
) -> tuple[list[Particles], Move]:
    """The chains' states after every `keep_every` steps, and the tuned move.

    Nothing here makes the host wait for the device.
    """
    located, states = move.locate(current.position), []
    score = current.log_base + exponent * current.log_gain - located[:, 0]
    for step in range(steps):
        proposed = target(move.propose(current.position, located, step, generator))
        new_located = move.locate(proposed.position)
        new_score = torch.add(
            proposed.log_base - new_located[:, 0], proposed.log_gain, alpha=exponent
        )
        accepted = uniform(score.shape, generator).log() < new_score - score
        current = Particles(
            torch.where(accepted[:, None], proposed.position, current.position),
            torch.where(accepted, proposed.log_base, current.log_base),
            torch.where(accepted, proposed.log_gain, current.log_gain),
        )
        located = torch.where(accepted[:, None], new_located, located)
        score = torch.where(accepted, new_score, score)
        move = move.tuned(accepted.mean(dtype=score.dtype), step)
        if (step + 1) % keep_every == 0:
            states.append(current)
    return states, move


def pooled(states: list[Particles]) -> Particles:
    """All states as one cloud, ordered by chain. Keeping them all is what "waste-free" means."""
    return Particles(*(torch.stack(fields, 1).flatten(0, 1) for fields in zip(*states)))


def correlation(start: Particles, end: Particles) -> float:
    """How much the chains remember: the largest correlation in a coordinate or the likelihood."""
    pair = torch.stack([torch.column_stack([p.position, p.log_gain]) for p in (start, end)])
    pair = pair - pair.mean(1, keepdim=True)
    spread = torch.linalg.vector_norm(pair, dim=1).prod(0)
    return float(((pair[0] * pair[1]).sum(0) / spread).nan_to_num(0.0, 0.0, 0.0).max())
