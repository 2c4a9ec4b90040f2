"""Runs that the user hands in, checked whole before any of them is kept."""

import math
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from gp_inverse.errors import InputError, MismatchError, SimulatorError
from gp_inverse.learning.concluding.stored_result import load
from gp_inverse.limits import MAX_RUNS, check_limit
from gp_inverse.numerics.arrays import as_array
from gp_inverse.problem.inverse_problem import InverseProblem
from gp_inverse.problem.matching import Matching
from gp_inverse.problem.reading import Read
from gp_inverse.problem.series import Labelled
from gp_inverse.result import Result, Runs
from gp_inverse.runs.records import Outcome, Request

Told = list[tuple[np.ndarray, Outcome]]


def read_told(problem: InverseProblem, x: Any, outputs: Any, seconds: Any = None) -> Told:
    points, dim = as_array(x, "x"), problem.dim
    if points.ndim < 2 and points.size == dim:
        points, outputs = points.reshape(1, dim), [outputs]
    elif points.ndim == 1 and dim == 1:
        points = points[:, None]
    if points.ndim != 2 or points.shape[1] != dim or not np.isfinite(points).all():
        raise InputError(f"x must be finite and of shape (n, {dim}), got {points.shape}.")
    check_limit("runs", len(points), MAX_RUNS)
    if not hasattr(outputs, "__len__") or len(outputs) != len(points):
        given = len(outputs) if hasattr(outputs, "__len__") else "no sequence of"
        raise InputError(f"Give one row of outputs per point: {len(points)} points, {given} rows.")
    times = as_array(math.nan if seconds is None else seconds, "seconds").ravel()
    if len(times) not in (1, len(points)):
        raise InputError(f"seconds has {len(times)} values for {len(points)} points.")
    rows = outputs.to_numpy() if hasattr(outputs, "to_numpy") else outputs
    return [
        (point, _outcome(problem, row, float(time)))
        for point, row, time in zip(points, rows, np.broadcast_to(times, len(points)))
    ]


def _outcome(problem: InverseProblem, row: Any, seconds: float) -> Outcome:
    if row is None:
        return Outcome(None, "The run was reported as failed.", seconds)
    if isinstance(row, BaseException):
        return Outcome(None, f"{type(row).__name__}: {row}", seconds)
    shaped, reading = Read(row) if problem.labelled is None else _matched(problem.labelled, row)
    if isinstance(shaped, SimulatorError):
        return Outcome(None, str(shaped), seconds)
    shaped = as_array(shaped, "A run's outputs")
    values = shaped.ravel()
    if len(values) != problem.output_size:
        if len(values) != 1 or np.isfinite(values[0]):
            raise InputError(problem.length_mismatch(len(values)))
        values = np.full(problem.output_size, values[0])
    return Outcome(values, "", seconds, shaped.shape, reading=reading)


def _matched(observed: Labelled, row: Any) -> Read:
    """In the observations' order, or else the error of a run that ended early."""
    matching = Matching(observed)
    try:
        return Read(row) if matching.is_plain else matching(row)
    except MismatchError as error:
        raise InputError(str(error)) from None
    except SimulatorError as error:
        return Read(error)


def read_earlier(problem: InverseProblem, earlier: Any) -> Told:
    """From a pair (x, outputs), a `Result` or its `runs`, or a run directory."""
    if isinstance(earlier, str | os.PathLike):
        earlier = load(earlier)
    if isinstance(earlier, Result):
        if earlier.names != problem.names:
            raise InputError(f"The earlier runs are of {earlier.names}, not of {problem.names}.")
        earlier = earlier.runs
    if isinstance(earlier, Runs):
        return read_told(problem, earlier.x, earlier.outputs, earlier.seconds)
    if not isinstance(earlier, tuple | list) or len(earlier) != 2:
        raise InputError("earlier_runs must be a pair (x, outputs), a Result or a run directory.")
    return read_told(problem, *earlier)


def matching_request(
    x: np.ndarray, pending: Sequence[Request], scale: np.ndarray
) -> Request | None:
    """The pending point that x is, allowing for a trip through a text file of six digits."""
    if not pending:
        return None
    asked = np.array([request.x for request in pending])
    miss = (np.abs(asked - x) / (np.abs(asked) + 0.1 * scale)).max(-1)
    return pending[int(miss.argmin())] if miss.min() < 1e-5 else None
