"""What a recording says in a few figures."""

import collections
import math
from typing import Any

import numpy as np

from zoplan.recording.reader import Recording


def figures(recording: Recording) -> dict[str, Any]:
    """Under the names that `run --json` has. Only a finished run has a return."""
    ticks, period = 1000 * recording.plans["seconds"], recording.header["control_dt"]
    median, p99, longest = np.quantile(ticks, [0.5, 0.99, 1]) if len(ticks) else [math.nan] * 3
    return {
        "task": recording.header["task"],
        "return": recording.result["summary"]["return"] if recording.result else None,
        "seconds": float(np.diff(recording.states["time"]).clip(0).sum()),
        "states": len(recording.states["time"]),
        "commands": dict(collections.Counter(recording.commands["status"])),
        "plans": len(ticks),
        "control_dt": period,
        "plan_ms_median": float(median),
        "plan_ms_p99": float(p99),
        "plan_ms_max": float(longest),
        "overruns": int((ticks > 1000 * period).sum()),
        "failed_samples": int(np.nansum(recording.plans["failed"])),
        "complete": recording.is_complete,
        "dropped": recording.dropped,
    }


def facts(recording: Recording) -> dict[str, str]:
    """The same in words."""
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
