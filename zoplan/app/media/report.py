"""A recording as one HTML page, which loads nothing else and runs no script."""

import functools
import html
import json
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from zoplan.app.media.charts import ACTUAL, PREDICTED, Panel, chart, series
from zoplan.app.media.summary import facts
from zoplan.recording.reader import Recording

_MAX_PANELS = 60
_MAX_PREDICTIONS = 120
_MAX_CHANGES = 200
_PAGE = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width"><title>{title}</title>
<style>
body {{ font: 15px/1.5 system-ui, sans-serif; max-width: 70em; margin: 2em auto; padding: 0 1em; }}
svg {{ width: 100%; height: auto; }}
th {{ text-align: left; vertical-align: top; padding-right: 2em; }}
h1, td {{ overflow-wrap: anywhere; }}
</style></head><body><h1>{title}</h1>
{body}
</body></html>
"""


def report_page(recording: Recording) -> str:
    """Return the report's HTML. Its times count in seconds from the first state."""
    return page(str(recording.header["task"]), _sections(recording))


def page(title: str, sections: Iterable[str]) -> str:
    """Return a whole page. The title is plain text, and the sections are HTML."""
    return _PAGE.format(title=html.escape(title), body="\n".join(sections))


def _sections(recording: Recording) -> Iterator[str]:
    header = recording.header
    states = recording.states
    commands = recording.commands
    zero = next(iter(states["time"]), 0.0)
    yield table((name, text) for name, text in facts(recording).items() if name != "task")
    if recording.result:
        rewards = np.array(recording.result["rewards"], float)
        times = header["control_dt"] * np.arange(1, len(rewards) + 1)
        lines = [("reward per tick", rewards), ("return so far", rewards.cumsum())]
        yield section("Return", "The task's own reward.", _lines(times, lines, "reward (1)"))
    terms = _lines(recording.plans["time"] - zero, recording.terms.items(), "cost (1)")
    yield section("Cost terms", "Of each plan over its horizon, with the weights applied.", terms)
    sent = zip(header["ctrl"], commands["ctrl"].T, strict=True)
    controls = _lines(commands["time"] - zero, sent, "ctrl (actuator's unit)")
    yield section("Controls", "As they were sent.", controls)
    # Early files have no units.
    units = header.get("qpos_units", ["rad or m"] * len(header["qpos"]))
    compared = [
        Panel(
            name,
            functools.partial(_compare, recording, zero, column),
            f"position ({units[column]})",
        )
        for column, name in enumerate(header["qpos"] if len(states["time"]) else ())
    ]
    note = "The robot's positions are blue. Each orange curve is what one plan expected."
    yield section("Predicted and actual states", note, compared)
    yield section("Tick times", "The red line is the control period.", _ticks(recording, zero))
    yield "<h2>Settings</h2>" + table(_changes(recording.settings, zero))


def section(title: str, note: str, panels: list[Panel]) -> str:
    """Return the HTML of a chart under a heading and a note, both of which are HTML too."""
    if len(panels) > _MAX_PANELS:
        note += f" These are the first {_MAX_PANELS} of {len(panels):,}."
    if not panels:
        return f"<h2>{title}</h2><p>None were recorded.</p>"
    return f"<h2>{title}</h2><p>{note}</p>{chart(panels[:_MAX_PANELS])}"


def table(rows: Iterable[tuple[str, str]]) -> str:
    """Return the HTML of a table of names and values, which are plain text."""
    lines = (f"<tr><th>{html.escape(a)}</th><td>{html.escape(b)}</td></tr>" for a, b in rows)
    return f"<table>{''.join(lines)}</table>"


def _lines(times: np.ndarray, named: Iterable[tuple[str, np.ndarray]], y: str) -> list[Panel]:
    return [
        Panel(name, functools.partial(series, times, values), y)
        for name, values in named
        if len(times)
    ]


def _compare(recording: Recording, zero: float, column: int, axes: Axes) -> None:
    points = []
    every = 1 + len(recording.predictions) // _MAX_PREDICTIONS
    for each in recording.predictions[::every]:
        times = np.array(each["times"], float)
        qpos = np.array(each["qpos"], float)
        points += [*zip(times - zero, qpos[:, column], strict=True), (np.nan, np.nan)]
    if points:
        axes.plot(*np.transpose(points), color=PREDICTED, linewidth=0.7)
    series(recording.states["time"] - zero, recording.states["qpos"][:, column], axes)


def _ticks(recording: Recording, zero: float) -> list[Panel]:
    ticks = 1000 * recording.plans["seconds"]
    period = 1000 * recording.header["control_dt"]

    def distribution(axes: Axes) -> None:
        ends = (0, 1.05 * max(period, ticks.max()))
        axes.hist(ticks, bins=80, range=ends, color=ACTUAL, log=True)
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter("")
        axes.axvline(period, color="red")

    def course(axes: Axes) -> None:
        series(recording.plans["time"] - zero, ticks, axes)
        axes.axhline(period, color="red")
        axes.set_ylim(bottom=0)

    panels = [
        Panel("distribution", distribution, "ticks (count)", "duration (ms)"),
        Panel("over the run", course, "duration (ms)"),
    ]
    return panels if len(ticks) else []


def _changes(snapshots: list[dict[str, Any]], zero: float) -> Iterator[tuple[str, str]]:
    """Yield all the settings at the start, and then each one that changed."""
    known: dict[str, Any] = {}
    for snapshot in snapshots[:_MAX_CHANGES]:
        flat = _flattened(snapshot)
        texts = {
            name: json.dumps(value, ensure_ascii=False)
            for name, value in flat.items()
            if value != known.get(name) and value != {}
        }
        when = f" from {snapshot['time'] - zero:.2f} s" if known else ""
        yield from ((name, text + when) for name, text in texts.items())
        known = flat
    if len(snapshots) > _MAX_CHANGES:
        yield "later", f"{len(snapshots) - _MAX_CHANGES:,} more changes"


def _flattened(snapshot: Mapping[str, Any]) -> dict[str, Any]:
    tables = {"": "settings", "weights.": "weights", "params.": "params"}
    return {p + name: v for p, table in tables.items() for name, v in snapshot[table].items()}
