"""Charts as SVG, in which a user's names stay text."""

import io
import math
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from zoplan.text import printable

ACTUAL = "#1f5fa8"
PREDICTED = "#e8890c"
_POINTS = 1000
_COLUMNS = 3
_PANEL_INCHES = (3.5, 2.0)
_STYLE = {
    "svg.fonttype": "none",
    "text.parse_math": False,
    "text.usetex": False,
    "font.size": 8,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 9,
}
TIME = "time (s)"


class Panel(NamedTuple):
    """One plot of a chart. `y` and `x` are the labels of its axes, which end in their units."""

    title: str
    draw: Callable[[Axes], object]
    y: str
    x: str = TIME


def chart(panels: Sequence[Panel]) -> str:
    """Return a grid of titled panels, as one `<svg>` element."""
    columns = min(_COLUMNS, len(panels))
    rows = math.ceil(len(panels) / columns)
    text = io.StringIO()
    width, height = _COLUMNS * _PANEL_INCHES[0], rows * _PANEL_INCHES[1] * (1 + (rows == 1) / 4)
    # The browser draws the text, so it is no loss if matplotlib's own font lacks a letter.
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings(action="ignore"):  # type: ignore[arg-type]
        figure = Figure(figsize=(width, height))
        margins = {"left": 0.07, "right": 0.99, "top": 1 - 0.3 / height, "bottom": 0.5 / height}
        grid = figure.add_gridspec(rows, columns, hspace=0.65, wspace=0.32, **margins)
        for number, (title, draw, y, x) in enumerate(panels):
            axes = figure.add_subplot(grid[divmod(number, columns)])
            axes.set_title(printable(title))
            axes.set(xlabel=x, ylabel=y)
            draw(axes)
        figure.savefig(
            text, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type"))
        )
    return text.getvalue()[text.getvalue().index("<svg") :]


def series(times: np.ndarray, values: np.ndarray, axes: Axes) -> None:
    """Draw a line. A long one is thinned to each stretch's extremes, which keeps its spikes."""
    stretch = len(values) // _POINTS
    if stretch > 1:
        whole = values[: len(values) // stretch * stretch].reshape(-1, stretch)
        extremes = np.sort([whole.argmin(axis=1), whole.argmax(axis=1)], axis=0)
        rows = np.append((extremes + stretch * np.arange(len(whole))).T, len(values) - 1)
        times = times[rows]
        values = values[rows]
    breaks = np.flatnonzero(np.diff(times) < 0) + 1  # where the clock began anew
    axes.plot(*np.insert([times, values], breaks, np.nan, axis=1), color=ACTUAL, linewidth=0.9)
