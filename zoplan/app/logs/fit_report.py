"""A fit as one HTML page, and as lines for a terminal."""

import functools
import html
from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes

from zoplan.app.media.charts import ACTUAL, PREDICTED, Panel
from zoplan.app.media.report import page, section, table
from zoplan.identification.result import Comparison, Fit, comparisons_of

_PIECES_SHOWN = 6
_GIVEN = "#999999"


def error_rows(fit: Fit) -> list[tuple[str, str]]:
    """Return each sensor's name, and its errors in words."""
    return [(name, f"{e.before:.3g} before, {e.after:.3g} after") for name, e in fit.errors.items()]


def parameter_rows(fit: Fit, is_determined: bool) -> list[tuple[str, str]]:
    """Return the names and values of the parameters that the logs determine, or of the others."""
    return [
        (name, f"{each.value:.4g} ± {each.deviation:.2g}, was {each.given:.4g}")
        for name, each in fit.parameters.items()
        if each.is_determined == is_determined
    ]


def fit_page(fit: Fit, title: str) -> str:
    """Return the report's HTML."""
    return page(title, _sections(fit))


def _sections(fit: Fit) -> Iterator[str]:
    for warning in fit.warnings:
        yield f"<p><strong>{html.escape(warning)}</strong></p>"
    yield "<h2>Errors</h2><p>Root mean squares, on the parts of the logs that were left out.</p>"
    yield table(error_rows(fit))
    panels = [
        Panel(
            name if comparison.measured.shape[2] == 1 else f"{name} {entry}",
            functools.partial(_compare, comparison, entry),
            "reading (sensor's unit)",
            "time, piece after piece (s)",
        )
        for name, comparison in comparisons_of(fit).items()
        for entry in range(comparison.measured.shape[2])
    ]
    note = (
        "Readings are blue. The fitted model predicts the orange lines, and the given one the grey."
    )
    yield section("Measured and predicted", note, panels)
    yield "<h2>Determined</h2>" + table(parameter_rows(fit, is_determined=True))
    yield "<h2>Not determined</h2>" + table(parameter_rows(fit, is_determined=False))


def _compare(comparison: Comparison, entry: int, axes: Axes) -> None:
    pieces = np.unique(np.linspace(0, len(comparison.seconds) - 1, _PIECES_SHOWN).astype(int))
    seconds, measured, before, after = (each[pieces, :, entry] for each in comparison)
    times = seconds + np.arange(len(pieces))[:, None] * seconds.max()
    axes.plot(times.T, before.T, color=_GIVEN, linewidth=0.6)
    axes.plot(times.T, after.T, color=PREDICTED, linewidth=1.0)
    axes.plot(times.ravel(), measured.ravel(), ".", color=ACTUAL, markersize=2)
