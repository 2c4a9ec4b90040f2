"""Particles, and Metropolis chains that advance all of them at once."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from gp_inverse.numerics.randomness import uniform
from gp_inverse.smc import tuning
from gp_inverse.smc.moves import Steps


class Particles(NamedTuple):
    """Free coordinates (n, d), whose log density is `log_base + exponent * log_gain`."""

    position: Tensor
    log_base: Tensor
    log_gain: Tensor

    def take(self, index: Tensor | slice) -> "Particles":
        return Particles(*(field[index] for field in self))


AnySteps = TypeVar("AnySteps", bound=Steps)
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
    move: AnySteps,
    steps: int,
    generator: torch.Generator,
    keep_every: int = 1,
) -> tuple[list[Particles], AnySteps]:
    """The chains' states after every `keep_every` steps, and the tuned move.

    Nothing here makes the host wait for the device.
    """
    located, states = move.locate(current.position), []
    score = current.log_base + exponent * current.log_gain - located[:, 0]
    for step in range(steps):
        position, correction = move.propose(current.position, located, step, generator)
        proposed = target(position)
        new_located = move.locate(proposed.position)
        new_score = torch.add(
            proposed.log_base - new_located[:, 0], proposed.log_gain, alpha=exponent
        )
        gain = new_score - score if correction is None else new_score - score + correction
        accepted = uniform(score.shape, generator).log() < gain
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


def correlation(start: Particles, end: Particles, *, heavy_tails: bool = False) -> float:
    """How much the chains remember: the largest correlation in a coordinate or the likelihood.

    What has heavy tails counts by its rank, or a few far particles would decide.
    """
    pair = torch.stack([torch.column_stack([p.position, p.log_gain]).T for p in (start, end)])
    ranked = pair if heavy_tails else pair[:, -1:]
    ranked.copy_(torch.stack([torch.searchsorted(ranked[0].sort()[0], part) for part in ranked]))
    pair = pair - pair.mean(-1, keepdim=True)
    spread = torch.linalg.vector_norm(pair, dim=-1).prod(0)
    return float(((pair[0] * pair[1]).sum(-1) / spread).nan_to_num(0.0, 0.0, 0.0).max())


def is_drifting(start: Particles, end: Particles) -> bool:
    """Whether the likelihood rose along the chains, which it does not once they have caught up."""
    rise = (end.log_gain - start.log_gain).sign().nan_to_num(0.0)
    return bool(rise.sum() > tuning.DRIFT_SIGMAS * rise.abs().sum().sqrt())


def has_a_long_upper_tail(log_likelihood: Tensor) -> bool:
    """The sign of a heavy-tailed peak. About a normal one, the long tail is the lower one."""
    some = log_likelihood[:: 1 + len(log_likelihood) // tuning.TAIL_POINTS]
    finite = some[some.isfinite()].sort()[0]
    if not len(finite):
        return False
    low, middle, high = (finite[int(share * (len(finite) - 1))] for share in (0.01, 0.5, 0.99))
    return bool(high - middle > middle - low)
