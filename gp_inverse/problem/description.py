"""What a report says about a problem, as plain data."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np

from gp_inverse.problem.series import Labelled


@dataclass(frozen=True, eq=False)
class Description:
    """A result keeps it.

    Attributes:
        priors, units: In words, by the name of a parameter. `units` also has those of the
            series and the axis.
        series, series_of: The names of the observations' series, and (m,) indices into them.
        axis, positions: What the observations are spread over, and (m,) numbers, dates or names.
            They are empty if that is not known.
    """

    priors: dict[str, str] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    series: list[str] = field(default_factory=list)
    axis: str = ""
    series_of: np.ndarray = field(default_factory=lambda: np.empty(0, dtype=np.int32))
    positions: np.ndarray = field(default_factory=lambda: np.empty(0))

    @classmethod
    def of(cls, prior: Any, observed: Labelled | None, units: Mapping[str, str]) -> "Description":
        stated = prior.items() if isinstance(prior, Mapping) else ()
        priors = {str(name): _in_words(entry) for name, entry in stated}
        if observed is None:
            return cls(priors, dict(units))
        series_of = np.zeros(len(observed.values), dtype=np.int32)
        for index, series in enumerate(observed.series):
            series_of[series.places] = index
        axis, positions = _axis(observed)
        names = [series.name for series in observed.series]
        return cls(priors, dict(units), names, axis, series_of, positions)

    def with_noise_priors(self, priors: Mapping[Any, Any]) -> "Description":
        words = {noise_column(label): _in_words(prior) for label, prior in priors.items()}
        return replace(self, priors=words | self.priors)

    def with_unit(self, name: str) -> str:
        return f"{name} [{self.units[name]}]".strip() if self.units.get(name) else name


def noise_column(label: Any) -> str:
    """The name that an inferred argument of the noise has in tables."""
    return "noise" if label == "noise" else f"noise[{label}]"


def _axis(observed: Labelled) -> tuple[str, np.ndarray]:
    """That of `at`, or else the first column beside the observations that rises in each series."""
    parts = [series.at for series in observed.series]
    places = np.concatenate([series.places for series in observed.series])
    options = [(observed.axis, parts)]
    for name, column in observed.beside.items():
        if column.dtype.kind != "U" and len(column):
            # A file's column has an entry for each row, and a coordinate one for each step.
            rows = [
                column if observed.shape else column[s.places % len(column)]
                for s in observed.series
            ]
            if all((row[1:] >= row[:-1]).all() and row[-1] > row[0] for row in rows):
                options.append((name, list(rows)))
    for name, candidate in options:
        known = [part for part in candidate if part is not None]
        if sum(map(len, known)) == len(places) and len({part.dtype.kind for part in known}) == 1:
            return name, np.concatenate(known)[np.argsort(places)]
    return "", np.empty(0)


def _in_words(entry: Any) -> str:
    if isinstance(entry, Real) or getattr(entry, "ndim", None) == 0:
        return f"fixed at {float(entry):.9g}"
    if hasattr(entry, "kwds"):  # SciPy's
        kind, given = entry.dist.name, [*(("", x) for x in entry.args), *entry.kwds.items()]
    else:
        names = getattr(entry, "arg_constraints", ())
        kind, given = type(entry).__name__, [(name, getattr(entry, name, None)) for name in names]
    try:
        parts = [f"{name} {float(value):.6g}".strip() for name, value in given]
    except (TypeError, ValueError, RuntimeError):
        parts = []
    return f"{kind}: {', '.join(parts)}" if parts else kind
