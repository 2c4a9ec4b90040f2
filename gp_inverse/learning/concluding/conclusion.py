"""From the state of a study to its `Result`."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from gp_inverse.emulator.model import Emulator
from gp_inverse.learning import tuning
from gp_inverse.learning.choosing.boundary import points_across
from gp_inverse.learning.fitting.fit import Fit
from gp_inverse.learning.judging.validation import recent_errors, spread
from gp_inverse.learning.sampling.posterior import polish
from gp_inverse.learning.state import Snapshot, State
from gp_inverse.numerics.divergence import cs_divergence
from gp_inverse.result import Result, Runs
from gp_inverse.runs.records import Run


def tabulate(runs: Sequence[Run], dim: int, observed: np.ndarray, output_size: int) -> Runs:
    """`observed` is NaN where an output does not matter, and empty if that is nowhere."""
    outputs = np.full((len(runs), output_size), np.nan)
    for row, run in zip(outputs, runs):
        if run.outputs is not None:
            row[:] = run.outputs
    finite = np.isfinite(outputs[:, ~np.isnan(observed)] if len(observed) else outputs).all(-1)
    return Runs(
        x=np.array([run.x for run in runs]).reshape(len(runs), dim),
        outputs=outputs,
        errors=[
            run.error or ("" if usable else "The run gave NaN or infinity.")
            for run, usable in zip(runs, finite)
        ],
        purposes=[run.purpose.value for run in runs],
        seconds=np.array([run.seconds for run in runs]),
    )


def with_posterior(
    bare: Result, state: State, fit_of: Callable[[Snapshot], Fit], *, quick: bool
) -> Result:
    """`bare`, which knows only the runs and the verdict, with the best-supported posterior."""
    snapshot, accuracy, warnings = state.latest, state.history[-1].error, []
    if not bare.converged and state.confirmed is not None:
        error = spread(recent_errors(state.checks, state.confirmed.number + 1, 3))
        expected_change = tuning.SAMPLING_CHANGE + error**2 / len(bare.names)
        if cs_divergence(snapshot.points, state.confirmed.points) > expected_change:
            snapshot, accuracy = state.confirmed, error
            calls = state.history[snapshot.number - 1].calls
            warnings.append(
                "The last round's posterior moved to where no run has tested it. This is the last "
                f"one that fresh runs confirmed, from {calls} runs."
            )
    fit = fit_of(snapshot)
    space = fit.space
    points = (
        polish(fit, snapshot.points, tuning.INTERIM_DRAWS, tuning.INTERIM_THINNING)
        if quick
        else polish(fit, snapshot.points, tuning.FINAL_DRAWS)
    )
    levels = points[:, space.dim :].abs()
    if (bare.converged or accuracy < 1 or fit.is_stuck) and (misfit := fit.relative_misfit):
        warnings.append(
            f"The model does not fit the data{'' if bare.converged else ' at any run so far'}: "
            f"the best run's residuals are {misfit:.3g} times the "
            "stated noise. The posterior is then too narrow, or a better mode was missed. Check "
            "the outputs' units and order, the prior and the noise level, or infer the level."
        )
    if fit.region and len(points_across(fit, points)):
        warnings.append(
            "A region where the simulator fails cuts into the posterior. The answer is conditional "
            "on success, and leaves that region out."
        )
    return replace(
        bare,
        samples=points[:, : space.dim].contiguous(),
        noise_samples=dict(zip(space.problem.level_priors, levels.T.contiguous())),
        log_evidence=state.history[snapshot.number - 1].log_evidence,
        accuracy=accuracy,
        history=list(state.history),
        surrogate=fit.approximation,
        fitted_emulator=_emulator_of(fit),
        warnings=[*bare.warnings, *warnings],
        checks=state.checks.cpu().numpy().copy(),
        observation_std=space.problem.noise_std(space.levels_of(points).cpu().numpy()),
        predictive=_predictive(fit, points[: tuning.PREDICTIVE_DRAWS, : space.dim]),
    )


def _emulator_of(fit: Fit) -> Emulator | None:
    """A copy that the result's holder may change."""
    emulator = getattr(fit.approximation, "emulator", None)
    return emulator.copy() if isinstance(emulator, Emulator) else None


def _predictive(fit: Fit, x: Tensor) -> np.ndarray:
    if not fit.space.problem.has_outputs:
        return np.empty((3, 0))
    weights = fit.approximation.output_weights(x)
    if weights is None:
        # A surrogate that knows no outputs: each draw takes those of the run nearest to it.
        draws, runs = fit.space.features(x), fit.space.features(fit.x)
        scale = draws.std(0).clamp(min=1e-100)
        nearest = torch.cdist(draws / scale, runs / scale).argmin(-1)
        weights = torch.nn.functional.one_hot(nearest, len(runs)).double()
    outputs, mixing = (
        np.stack([np.asarray(run.outputs) for run in fit.successes]),
        weights.cpu().numpy(),
    )
    with np.errstate(all="ignore"):
        parts = [
            np.quantile(mixing @ outputs[:, start : start + 5000], [0.05, 0.5, 0.95], axis=0)
            for start in range(0, outputs.shape[1], 5000)
        ]
    return np.concatenate(parts, -1)
