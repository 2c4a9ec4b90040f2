"""A simulator's series at the measured times or positions. Nothing is extrapolated."""

import numpy as np

from gp_inverse.errors import MismatchError, SimulatorError
from gp_inverse.tables.decoding import fold

_ROUNDING = 1e-6  # of the series' extent: a printed end time may fall short by so much
_MOST_JUMPS = 0.2  # a time may come twice at an event. More often, it is several series in one
_KINDS = {"f": "numbers", "M": "dates", "U": "names"}


def values_at(
    wanted: np.ndarray, is_needed: np.ndarray, at: np.ndarray, values: np.ndarray, axis: str
) -> np.ndarray:
    """Linear between the simulator's steps. NaN at a position out of reach that is not needed."""
    if wanted.dtype.kind != at.dtype.kind and len(at):
        raise MismatchError(
            f"The measurements give {axis} as {_KINDS[wanted.dtype.kind]} ({wanted[0]}), and the "
            f"simulator as {_KINDS[at.dtype.kind]} ({at[0]}). Both must be in the same form."
        )
    if wanted.dtype.kind == "U":
        return _looked_up(wanted, is_needed, at, values, axis)
    is_known = ~np.isnan(at)
    if not len(at := at[is_known]):
        raise SimulatorError(f"The run gave no {axis} at all.")
    x, target, values = _from(at[0], at), _from(at[0], wanted), values[is_known]
    if x[-1] < x[0]:
        x, at, values = x[::-1], at[::-1], values[::-1]
    if (np.diff(x) < 0).any():
        return _looked_up(wanted, is_needed, at, values, axis)
    jumps = (np.diff(x) == 0) & (np.abs(np.diff(values)) > 1e-3 * np.ptp(np.nan_to_num(values)))
    if jumps.sum() > max(1, _MOST_JUMPS * len(x)):
        raise MismatchError(
            f"The simulator gives several values at one {axis}, such as {at[1:][jumps][0]}. If "
            "they are several series, set groups to the column that names them."
        )
    slack = _ROUNDING * ((x[-1] - x[0]) or (at.dtype.kind == "f" and abs(at[0])))
    is_within = (target >= x[0] - slack) & (target <= x[-1] + slack)
    if (beyond := is_needed & ~is_within).any():
        raise SimulatorError(
            f"The run covers {axis} from {at[0]} to {at[-1]}, but there is a measurement at "
            f"{wanted[beyond][-1]}. Outputs are never extrapolated, and both must be in the same "
            "units."
        )
    return np.where(is_within, np.interp(target, x, values), np.nan)


def step_errors(wanted: np.ndarray, at: np.ndarray, values: np.ndarray) -> np.ndarray:
    """How far each straight line may be off, from the curvature at the ends of its step.

    The smaller of the two counts, so that a kink is not taken for a curve.
    """
    if at.dtype.kind == "U" or len(at := at[(is_known := ~np.isnan(at))]) < 3:
        return np.zeros(len(wanted))
    x, rows = np.unique(_from(at[0], at), return_index=True)
    target, y = _from(at[0], wanted), values[is_known][rows]
    if len(x) < 3:
        return np.zeros(len(wanted))
    with np.errstate(all="ignore"):
        bends = np.abs(np.diff(np.diff(y) / np.diff(x)) / (x[2:] - x[:-2]))
        bends = np.pad(bends, 1, "edge")
        step = (np.searchsorted(x, target) - 1).clip(0, len(x) - 2)
        reach = ((target - x[step]) * (x[step + 1] - target)).clip(min=0)
        return np.nan_to_num(reach * np.minimum(bends[step], bends[step + 1])).clip(max=1e30)


def lie_within_one_step(wanted: np.ndarray, at: np.ndarray) -> bool:
    """Many measurements between two of the simulator's many steps: the units probably differ."""
    if wanted.dtype.kind == "U" or len(at) < 5 or len(distinct := np.unique(wanted)) < 4:
        return False
    return np.ptp(np.searchsorted(np.sort(at), distinct[~np.isnan(distinct)], side="right")) == 0


def _from(origin: np.generic, positions: np.ndarray) -> np.ndarray:
    offsets = positions - origin
    return offsets / np.timedelta64(1, "s") if positions.dtype.kind == "M" else offsets


def _looked_up(
    wanted: np.ndarray, is_needed: np.ndarray, at: np.ndarray, values: np.ndarray, axis: str
) -> np.ndarray:
    """For names, and for positions in no order, such as the numbers of nodes."""

    def key(position: np.generic) -> str:
        return f"{position:.7g}" if at.dtype.kind == "f" else fold(str(position))

    found: dict[str, list[float]] = {}
    for position, value in zip(at, values):
        found.setdefault(key(position), []).append(value)
    for position in wanted[is_needed]:
        if len(np.unique(found.get(key(position), []))) != 1:
            how_many = "several values" if key(position) in found else "no value"
            why = ", and it is in no order in which to interpolate" * (at.dtype.kind != "U")
            raise MismatchError(
                f"The simulator gives {how_many} at the {axis} {position}{why}. If the file holds "
                "several series, set groups to the column that names them, or give a parser."
            )
    return np.array([found.get(key(position), [np.nan])[0] for position in wanted])
