"""A result as files: the draws as CSV, and one self-contained page."""

import base64
import csv
import io
import os
import warnings
from collections import Counter
from importlib import resources
from pathlib import Path

import jinja2
import numpy as np
from matplotlib.figure import Figure

from gp_inverse import __version__
from gp_inverse.report import tables
from gp_inverse.report.diagnostic_plots import (
    plot_checks,
    plot_convergence,
    plot_runs,
)
from gp_inverse.report.fit_plots import plot_predictive
from gp_inverse.report.posterior_plots import plot_marginals, plot_pairs
from gp_inverse.result import Result

_MOST_ERRORS_SHOWN = 10


def write_samples(result: Result, path: str | os.PathLike) -> None:
    """A header of names, then the draws at full precision, as UTF-8 CSV.

    A name that a spreadsheet would take for a formula gets an apostrophe in front.
    """
    columns = result.columns()
    with _with_folder(path).open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(
            f"'{name}" if name.lstrip().startswith(tuple("=+-@")) else name for name in columns
        )
        writer.writerows(np.column_stack(list(columns.values())).tolist())


def write_report(result: Result, path: str | os.PathLike) -> None:
    """The verdict, the table and the plots, in one HTML file that needs nothing else."""
    has_samples = len(result.samples) > 0
    plots = [
        (
            plot_marginals,
            has_samples,
            "Marginals",
            "Where the posterior is no narrower than the prior, the data say little.",
        ),
        (
            plot_pairs,
            has_samples and result.is_free.sum() + len(result.noise_samples) > 1,
            "Pairs",
            "A slanted or bent cloud is a combination that the data cannot tell apart.",
        ),
        (
            plot_convergence,
            bool(result.history),
            "Convergence",
            "The error and the change should fall, and the evidence should level off.",
        ),
        (
            plot_checks,
            len(result.checks) > 0,
            "Test on fresh runs",
            "Each run was predicted before it was made. The last ones should lie on the line.",
        ),
        (
            plot_runs,
            len(result.runs) > 0,
            "Where the runs went",
            "In each row, early runs are at the top and late ones at the bottom.",
        ),
    ]
    errors = Counter(error for error in result.runs.errors if error)
    source = resources.files("gp_inverse.report").joinpath("report.html").read_text("utf-8")
    page = (
        jinja2.Environment(autoescape=True, trim_blocks=True)
        .from_string(source)
        .render(
            result=result,
            tables=tables,
            fit=_png(plot_predictive(result)) if result.predictive.size else None,
            plots=[
                (title, caption, _png(plot(result)))
                for plot, shown, title, caption in plots
                if shown
            ],
            errors=errors.most_common(_MOST_ERRORS_SHOWN),
            more_errors=max(0, len(errors) - _MOST_ERRORS_SHOWN),
            version=__version__,
        )
    )
    _with_folder(path).write_text(page, "utf-8", errors="backslashreplace")


def _with_folder(path: str | os.PathLike) -> Path:
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    return Path(path)


def _png(figure: Figure) -> tuple[str, int]:
    """In base 64, with the width to show it at."""
    image = io.BytesIO()
    with warnings.catch_warnings():
        # The table has any name in full, whether or not the plots' font can draw it.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(image, format="png", dpi=125, metadata={"Software": None})
    return base64.b64encode(image.getvalue()).decode(), round(90 * figure.get_figwidth())
