"""The runs' own evidence of scatter: twins that differ, and outputs that are rounded.

A twin lies so near its partner that the trend hardly changes between them. What differs there
is finer than the posterior, and no number of runs would resolve it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gp_inverse.learning import tuning
from gp_inverse.learning.fitting.space import Space
from gp_inverse.runs.records import Purpose, Run
from gp_inverse.surrogates.interface import TrainingData


class Twins(NamedTuple):
    """Variances are those of one run, summed over the outputs and in units of their noise.

    Attributes:
        pairs: The rows of each twin and of its partner.
        variance: The larger of what the twins show, and of what rounding explains.
        is_rounding: Whether it is the latter, which is known exactly.
        matters: Whether it is enough to keep a study from converging.
        is_suspect: Whether only the latest twin says so.
    """

    pairs: list[tuple[int, int]]
    variance: float = 0.0
    is_rounding: bool = False
    matters: bool = False
    is_suspect: bool = False


def compare_twins(space: Space, successes: Sequence[Run], data: TrainingData) -> Twins:
    rows = [row for row, run in enumerate(successes) if run.purpose == Purpose.TWIN and row]
    if not rows:
        return Twins([])
    features, values = space.features(data.x), in_noise_units(space, data)
    pairs = [(row, int((features[:row] - features[row]).norm(dim=-1).argmin())) for row in rows]
    # The first twins lie closest, where a jagged simulator may still look smooth.
    later = torch.tensor(pairs[len(pairs) // 4 :], device=space.device)
    variances = (values[later[:, 0]] - values[later[:, 1]]).square().sum(-1) / 2
    measured, rounding = float(variances.mean()), _rounding_variance(space, data)
    harmless = tuning.HARMLESS_SCATTER * (space.dim + 1)
    # One twin can differ because it was placed while the posterior was far wider.
    differing = int((variances > harmless).sum())
    matters = rounding > harmless or (differing >= 2 and 2 * differing >= len(variances))
    is_suspect = not matters and bool(variances[-1] > harmless)
    return Twins(pairs, max(measured, rounding), rounding > measured, matters, is_suspect)


def in_noise_units(space: Space, data: TrainingData) -> Tensor:
    if data.residuals is not None:
        levels = torch.nn.functional.pad(data.noise_levels, (1, 0), value=1.0)
        return data.residuals / levels[data.noise_group]
    if data.outputs is None:
        return data.log_likelihood[:, None]
    return data.outputs[:, data.is_observed] / space.noise_unit(data)


def _rounding_variance(space: Space, data: TrainingData) -> float:
    """From the last decimal place that each output has in the better half of the runs.

    A step far larger than the noise is the simulator's own, and not its printer's.
    """
    better = data.log_likelihood >= data.log_likelihood.median()
    if data.outputs is None:
        values, noise = data.log_likelihood[better, None], data.x.new_ones(1)
    else:
        values, noise = data.outputs[better][:, data.is_observed], space.noise_unit(data)
    steps, finest = torch.zeros_like(noise), (tuning.FINEST_ROUNDING * noise).log10().floor()
    for decade in range(round(-np.log10(tuning.FINEST_ROUNDING)) + 2):
        step = 10 ** (finest + decade)
        is_multiple = (values / step - (values / step).round()).abs().amax(0) < 1e-4
        steps = torch.where(is_multiple, step, steps)
    # Values that are all but zero are multiples of any step.
    is_printed = (values.amax(0) - values.amin(0) > steps / 2) & (
        steps <= tuning.COARSEST_ROUNDING * noise
    )
    return float((steps / noise)[is_printed].square().sum()) / 12
