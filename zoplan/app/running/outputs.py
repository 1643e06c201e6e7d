"""The files that a command writes. Their paths are checked before the run, so none is wasted."""

import contextlib
import os
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import mujoco

from zoplan.app.media.video import check_video, write_video
from zoplan.errors import check_choice
from zoplan.files import replacing
from zoplan.recording.reader import Recording, load_recording
from zoplan.tasks.suite import TASK_NAMES


@dataclass(frozen=True)
class Outputs:
    """The paths to write. A video or a report needs a recording, which may be a temporary one."""

    video: Path | None
    report: Path | None
    record: Path | None
    renderer: str

    def write(self, source: Path, task: str | None = None) -> None:
        """Make the report and the video from the recording at `source`."""
        if not (self.report or self.video):
            return
        recording = load_recording(source)
        if self.report is not None:
            from zoplan.app.media.report import report_page

            with replacing(self.report) as draft:
                draft.write_text(report_page(recording), "utf-8", "replace")
        if self.video is not None:
            with replacing(self.video) as draft:
                write_video(recording, model_of(recording, task), draft, self.renderer)


@contextlib.contextmanager
def prepared(
    video: Path | None, report: Path | None, record: Path | None = None
) -> Iterator[Outputs]:
    """Check that every requested file can be written, and yield their paths."""
    if record is not None:
        check_new_file(record, "--record")
        if record.resolve() in [path.resolve() for path in (video, report) if path]:
            raise ValueError("--record needs a file of its own.")
    if report is not None:
        check_choice("ending for --report", report.suffix.lower(), (".html", ".htm"))
        check_writable(report, "--report")
    renderer = ""
    if video is not None:
        check_writable(video, "--video")
        renderer = check_video(video)
    with contextlib.ExitStack() as stack:
        if record is None and (video or report):
            record = Path(stack.enter_context(tempfile.TemporaryDirectory()), "run.mcap")
        try:
            yield Outputs(video, report, record, renderer)
        except BaseException:
            # A run that went wrong is the one whose report is most wanted.
            if report is not None and record is not None and record.exists():
                with contextlib.suppress(ValueError, OSError):
                    Outputs(None, report, record, renderer).write(record)
            raise


def check_writable(path: Path, flag: str) -> None:
    """Refuse a path at which no file can be made."""
    if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise PermissionError(f"{path.parent} is no folder that {flag} can be written in.")
    if path.exists() and not path.is_file():
        raise IsADirectoryError(f"{flag} must name a plain file, and {path} is none.")


def check_new_file(path: Path, flag: str) -> None:
    """Refuse a path that exists, or at which no file can be made."""
    if os.path.lexists(path):
        raise FileExistsError(f"{path} exists. Remove it, or choose another {flag}.")
    check_writable(path, flag)


def model_of(recording: Recording, task: str | None) -> mujoco.MjModel:
    """Return the model of `task`, or else the recording's own.

    A task file is never run just because a recording names it.
    """
    if task is None:
        try:
            return recording.model()
        except ValueError as error:
            if (task := recording.header["task"]) not in TASK_NAMES:
                raise ValueError(f"{error} Name its task with --task.") from None
    from zoplan.tasks.loading import load_task

    model = load_task(task).model
    size = len(recording.header["qpos"])
    if model.nq != size:
        raise ValueError(f"The recording has {size} positions, and {task} has {model.nq}.")
    return model
