"""The report's tables, as rows of text."""

import numpy as np

from gp_inverse.result import TABLE_HEADINGS, Result

POSTERIOR_HEADINGS = ("parameter", "unit", *TABLE_HEADINGS, "best run")
PRIOR_HEADINGS = ("parameter", "prior", "5%", "95%", "narrowed by")
FIT_HEADINGS = ("series", "observations", "RMS residual", "in noise levels", "within 2", "R\u00b2")
# The largest gap between two distribution functions. Halving a normal's width gives 0.16.
_LITTLE_CHANGE = 0.1
_MOST_SERIES = 50


def series_of(result: Result) -> list[tuple[str, np.ndarray]]:
    """Each series' name, and its places among the observations."""
    described = result.description
    if not described.series:
        return [("", np.arange(len(result.observations)))]
    order = np.argsort(described.series_of, kind="stable")
    ends = np.cumsum(np.bincount(described.series_of, minlength=len(described.series)))
    return [found for found in zip(described.series, np.split(order, ends[:-1])) if len(found[1])]


def posterior_rows(result: Result) -> list[list[str]]:
    best = result.best_run
    at_best = {} if best is None else dict(zip(result.names, best.parameters))
    return [
        [name, result.description.units.get(name, ""), *cells, _text(at_best.get(name), 7)]
        for name, cells in result.table().items()
    ]


def prior_rows(result: Result) -> list[list[str]]:
    rows = []
    for (name, draws), prior in zip(result.columns().items(), result.prior_samples.T):
        ends, width = np.quantile(prior, [0.05, 0.95]), 0.0
        if len(draws):
            width = np.ptp(np.quantile(draws, [0.05, 0.95]))
        ratio = np.ptp(ends) / width if width else None
        narrowed = "" if ratio is None else f"{ratio:,.{int(ratio < 10)}f}\u00d7"
        rows.append([name, result.description.priors.get(name, ""), *map(_text, ends), narrowed])
    return rows


def uninformed(result: Result) -> list[str]:
    """The parameters whose posterior is much like their prior."""
    names = []
    for (name, draws), prior in zip(result.columns().items(), result.prior_samples.T):
        if len(draws) and np.ptp(prior) > 0:
            shares = np.searchsorted(np.sort(draws), np.sort(prior)) / len(draws)
            if np.abs(shares - np.linspace(0, 1, len(prior))).max() < _LITTLE_CHANGE:
                names.append(name)
    return names


def fit_rows(result: Result) -> list[list[str]]:
    """Of the best run."""
    if (best := result.best_run) is None or not len(result.observation_std):
        return []
    series = series_of(result)
    if len(series) > _MOST_SERIES:
        series = [("", np.arange(len(result.observations)))]
    rows: list[list[str]] = []
    for name, places in series:
        if len(places := places[np.isfinite(result.observations[places])]):
            measured = result.observations[places]
            residuals = measured - best.outputs[places]
            scaled, spread = residuals / result.observation_std[places], measured.var()
            with np.errstate(over="ignore"):
                square, in_noise = np.mean(residuals**2), np.sqrt(np.mean(scaled**2))
            rows.append(
                [
                    name or ("all" if len(series) == 1 else str(len(rows) + 1)),
                    str(len(places)),
                    f"{_text(np.sqrt(square))} {result.description.units.get(name, '')}".strip(),
                    _text(in_noise),
                    f"{np.mean(np.abs(scaled) <= 2):.0%}",
                    _text(1 - square / spread, 4) if spread else "",
                ]
            )
    return rows


def _text(value: float | None, digits: int = 3) -> str:
    return "" if value is None else f"{value:.{digits}g}"
