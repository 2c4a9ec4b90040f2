"""CGPMAP-II for the log likelihoods that users really write: with penalties, or over decades."""

from dataclasses import replace

import torch
from torch import Tensor

from gp_inverse.gp.conditioning import ConditionedGP
from gp_inverse.surrogates.interface import Memory, TrainingData
from gp_inverse.surrogates.scalar import CGPMAP2, ScalarApproximation

# In units of the gap from the best run to the last of the near ones, plus d. A quadratic keeps
# its shape up to the knee, and is still far below the posterior there.
_KNEE = 10.0
_DEEPEST = 3.0  # knees below the knee: a deeper floor would only widen the GP's scale
_NEAR_RUNS_PER_PARAMETER = 3


class RobustCGPMAP(CGPMAP2):
    """The paper's method, fitted also to values whose worst have been compressed. The fit that
    better predicts the best runs, each from the others, is the one used.

    The loop takes penalties for failures, as it takes -inf.
    """

    name = "robust CGPMAP-II"
    expects_penalties = True

    def fit(self, data: TrainingData, memory: Memory, seed: int) -> ScalarApproximation:
        (runs, dim), gap = data.x.shape, data.log_likelihood.max() - data.log_likelihood
        near = gap.argsort(stable=True)[: min(_NEAR_RUNS_PER_PARAMETER * dim + 2, (runs + 1) // 2)]
        knee = _KNEE * (gap[near[-1]] + dim)
        if gap.max() <= knee:
            return super().fit(data, memory, seed)
        squashed = replace(data, log_likelihood=data.log_likelihood.max() - _squashed(gap, knee))
        own = {key[9:]: value for key, value in memory.items() if key.startswith("squashed_")}
        fits = super().fit(data, memory, seed), super().fit(squashed, own, seed)
        best = max(fits, key=lambda fit: _leave_one_out_score(fit, near))
        best.memory = {**fits[0].memory, **{f"squashed_{k}": v for k, v in fits[1].memory.items()}}
        best.diagnostics = {**best.diagnostics, "compressed": best is fits[1]}
        return best

    def identity(self) -> str:
        """That of the plain method, whose stored rounds still apply."""
        return CGPMAP2(model=self.model, quantile=self.quantile).identity()


def _squashed(gap: Tensor, knee: Tensor) -> Tensor:
    beyond = (gap / knee).clamp(min=1).log()
    return torch.minimum(gap, knee) + knee * _DEEPEST * (beyond / _DEEPEST).tanh()


def _leave_one_out_score(fit: ScalarApproximation, runs: Tensor) -> float:
    """The mean log density of these runs' values, with Cauchy tails, as errors can be huge."""
    with torch.no_grad():
        errors, sd = ConditionedGP(*fit.model.scaled_system()).leave_one_out()
    surprise = (errors[:, 0] / sd).square().log1p() + (sd * fit.model.target_scale).log()
    return -float(surprise[runs].mean())
