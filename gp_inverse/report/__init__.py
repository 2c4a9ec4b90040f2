"""Plots and exports of a `Result`. Each plot is a new `matplotlib.figure.Figure`."""

from gp_inverse.report.diagnostic_plots import (
    plot_checks,
    plot_convergence,
    plot_runs,
)
from gp_inverse.report.exports import write_report, write_samples
from gp_inverse.report.fit_plots import plot_predictive
from gp_inverse.report.posterior_plots import plot_marginals, plot_pairs

__all__ = [
    "plot_checks",
    "plot_convergence",
    "plot_marginals",
    "plot_pairs",
    "plot_predictive",
    "plot_runs",
    "write_report",
    "write_samples",
]
