"""Summarises a run in a few figures."""

import collections
import math
from typing import Any

import numpy as np

from zoplan.recording.reader import Recording


def tick_figures(milliseconds: np.ndarray, period: float) -> dict[str, Any]:
    """Return statistics of the tick times against their `period`, which is in seconds."""
    quantiles = np.quantile(milliseconds if len(milliseconds) else [math.nan], [0.5, 0.99, 1])
    names = ("plan_ms_median", "plan_ms_p99", "plan_ms_max")
    times = dict(zip(names, quantiles.tolist(), strict=True))
    return {"control_dt": period, **times, "overruns": int((milliseconds > 1000 * period).sum())}


def figures(recording: Recording) -> dict[str, Any]:
    """Return a recording's figures, named as in `run --json`. Only a finished run has a return."""
    return {
        "task": recording.header["task"],
        "return": recording.result["summary"].get("return") if recording.result else None,
        "seconds": float(np.diff(recording.states["time"]).clip(0).sum()),
        "states": len(recording.states["time"]),
        "commands": dict(collections.Counter(recording.commands["status"])),
        "plans": len(recording.plans["time"]),
        **tick_figures(1000 * recording.plans["seconds"], recording.header["control_dt"]),
        "failed_samples": int(np.nansum(recording.plans["failed"])),
        "complete": recording.is_complete,
        "dropped": recording.dropped,
    }


def facts(recording: Recording) -> dict[str, str]:
    """Return a recording's figures as text."""
    found = figures(recording)
    ticks = "median {plan_ms_median:.1f} ms, p99 {plan_ms_p99:.1f} ms, longest {plan_ms_max:.1f} ms"
    counts = (f"{count:,} {status}" for status, count in found["commands"].items())
    return {
        "task": found["task"],
        "return": "not recorded" if found["return"] is None else f"{found['return']:.1f}",
        "length": "{seconds:.2f} s, with {states:,} states and {plans:,} plans".format(**found),
        "commands": ", ".join(counts) or "none",
        "ticks": ticks.format(**found) if found["plans"] else "none",
        "overruns": f"{found['overruns']:,} ticks over {1000 * found['control_dt']:g} ms",
        "failed samples": f"{found['failed_samples']:,}",
        "file": ("complete" if found["complete"] else "cut off")
        + (f", with {found['dropped']:,} messages dropped" if found["dropped"] else ""),
    }
