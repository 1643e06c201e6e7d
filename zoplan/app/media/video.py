"""Videos without a display. OpenGL is chosen on import and can crash, so a process draws them."""

import os
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import mujoco
import numpy as np

from zoplan.errors import check_choice
from zoplan.processes import python_command
from zoplan.recording.format import STATE_PARTS
from zoplan.recording.reader import Recording

NO_RENDERER = (
    "Rendering needs EGL or OSMesa, and neither works here. Install one, on Debian or Ubuntu with"
    " `apt install libosmesa6`, or with `apt install libegl1` beside a GPU's driver."
)
NO_FFMPEG = "An .mp4 needs ffmpeg, as from `apt install ffmpeg`. A .gif needs nothing more."
FRAMES_PER_SECOND = 25
MAX_SECONDS = {".gif": 60, ".mp4": 7200}  # a gif is put together in memory
_LONGEST_GAP = 1.0
_PROBE_SECONDS = 60


def find_renderer() -> str | None:
    """Return the first value of `MUJOCO_GL` that can draw, starting with the user's own."""
    usual = {"linux": ("egl", "osmesa", "glfw"), "darwin": ("cgl",)}.get(sys.platform, ("glfw",))
    for name in dict.fromkeys(filter(None, (os.environ.get("MUJOCO_GL"), *usual))):
        try:
            if _run_renderer(name, None, _PROBE_SECONDS).returncode == 0:
                return name
        except subprocess.TimeoutExpired:
            continue
    return None


def check_video(path: Path) -> str:
    """Return the renderer for a video file, or raise an error that says what to install."""
    check_choice("ending for --video", path.suffix.lower(), MAX_SECONDS)
    if path.suffix.lower() == ".mp4" and not shutil.which("ffmpeg"):
        raise FileNotFoundError(NO_FFMPEG)
    renderer = find_renderer()
    if renderer is None:
        raise OSError(NO_RENDERER)
    return renderer


def frame_rows(recording: Recording, most_seconds: float) -> np.ndarray:
    """Return the row of the state that each frame shows.

    The video plays on where the clock jumped or the states paused.
    """
    times = recording.states["time"]
    if not len(times):
        raise ValueError("The recording has no states to show.")
    elapsed = np.diff(times, prepend=times[0]).clip(0, _LONGEST_GAP).cumsum()
    count = 1 + int(min(elapsed[-1], most_seconds) * FRAMES_PER_SECOND + 1e-6)
    return np.searchsorted(elapsed, np.arange(count) / FRAMES_PER_SECOND + 1e-9, "right") - 1


def write_video(recording: Recording, model: mujoco.MjModel, path: Path, renderer: str) -> None:
    """Write a video that plays at the speed of the recording's clock."""
    limit = MAX_SECONDS[path.suffix]
    states = recording.states
    rows = frame_rows(recording, limit)
    if len(rows) > limit * FRAMES_PER_SECOND:
        print(f"zoplan: A {path.suffix} shows only the first {limit:,} s.", file=sys.stderr)
    frames = {name: states[name][rows] for name in STATE_PARTS if name in states}
    done = _run_renderer(renderer, (model, frames, path, FRAMES_PER_SECOND), None)
    if done.returncode:
        reason = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise OSError(f"The video could not be made. {reason}")


def _run_renderer(
    renderer: str, job: object, seconds: float | None
) -> subprocess.CompletedProcess[bytes]:
    variables = {name: value for name, value in os.environ.items() if name != "PYOPENGL_PLATFORM"}
    return subprocess.run(
        python_command("zoplan.app.media.video_process", renderer),
        input=pickle.dumps(job),
        env=variables | {"MUJOCO_GL": renderer},
        capture_output=True,
        timeout=seconds,
    )
