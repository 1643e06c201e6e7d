"""What the viewer costs the planner, with Chromium connected. It needs Linux.

The browser's own load does not count, so its WebGL calls draw nothing and it runs only when a core
is idle. It still takes and decodes every frame. For the comparison, it and the viewer are stopped.
"""

import contextlib
import os
import re
import signal
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tyro
from playwright.sync_api import Page, sync_playwright

import zoplan
from benchmarks.common import print_table
from tests.browser import CHROMIUM, FLAGS, connect, serving

_DRAWS_NOTHING = """
for (const name of Object.getOwnPropertyNames(WebGL2RenderingContext.prototype))
    if (/^(draw(Arrays|Elements|RangeElements)|clear$|clearBuffer|blit|generateMipmap)/.test(name))
        WebGL2RenderingContext.prototype[name] = () => {};
"""


@contextlib.contextmanager
def _page() -> Iterator[Page]:
    """Playwright would start Chromium in a new session, where idle priority counts for nothing."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        own = ["--headless", "--remote-debugging-port=0", f"--user-data-dir={profile}"]
        command = [str(CHROMIUM), *FLAGS, *own, "--window-size=1000,700", "about:blank"]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as chromium:
            try:
                found = (re.search(r"ws://\S+", line) for line in chromium.stderr or ())
                address = next(filter(None, found))[0]
                with sync_playwright() as playwright:
                    yield playwright.chromium.connect_over_cdp(address).contexts[0].pages[0]
            finally:
                chromium.terminate()


def _descendants(pid: int) -> list[int]:
    lists = Path(f"/proc/{pid}/task").glob("*/children")
    children = [int(child) for path in lists for child in path.read_text().split()]
    return [each for child in children for each in (child, *_descendants(child))]


def _cpu_seconds(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def _row(task: str, rounds: int, seconds: float, path: Path) -> list[str]:
    def plans() -> int:
        return len(zoplan.load_recording(path).plans["time"])

    with serving("view", task, "--record", path) as (planner, port), _page() as page:
        page.add_init_script(_DRAWS_NOTHING)
        connect(page, port)
        own = [planner.pid, *_descendants(planner.pid)]
        (window,) = (p for p in own if b"viewer.window" in Path(f"/proc/{p}/cmdline").read_bytes())
        browser = [pid for pid in _descendants(os.getpid()) if pid not in own]
        for thread in (t for pid in browser for t in Path(f"/proc/{pid}/task").iterdir()):
            with contextlib.suppress(ProcessLookupError):
                os.sched_setscheduler(int(thread.name), os.SCHED_IDLE, os.sched_param(0))
        time.sleep(seconds)
        marks, used = [plans()], _cpu_seconds(window)
        for change in (signal.SIGSTOP, signal.SIGCONT) * rounds:
            for pid in (window, *browser):
                with contextlib.suppress(ProcessLookupError):
                    os.kill(pid, change)
            time.sleep(seconds)
            marks.append(plans())
        share = (_cpu_seconds(window) - used) / (rounds * seconds)
    turns = np.split(1000 * zoplan.load_recording(path).plans["seconds"], marks)[1:-1]
    alone, watched = (np.concatenate(turns[first::2]) for first in (0, 1))
    gain = np.median(watched) / np.median(alone) - 1
    ticks = (f"{np.median(each):.2f} / {np.quantile(each, 0.99):.1f}" for each in (alone, watched))
    return [task, *ticks, f"{gain:+.1%}", f"{share:.0%}"]


def main(
    tasks: tuple[str, ...] = ("cheetah-run", "cartpole-swingup", "humanoid-walk"),
    rounds: int = 6,
    seconds: float = 2.0,
) -> None:
    """The median and p99 of a tick in milliseconds, over turns with and without the viewer."""
    with tempfile.TemporaryDirectory() as folder:
        rows = (_row(t, rounds, seconds, Path(folder, f"{n}.mcap")) for n, t in enumerate(tasks))
        print_table(["task", "alone", "watched", "median longer by", "viewer, of a core"], rows)


if __name__ == "__main__":
    tyro.cli(main)
