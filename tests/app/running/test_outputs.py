import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pytest
from PIL import Image

from tests.recording.test_recordings import STORED
from zoplan.app.cli import main
from zoplan.app.media import video

SCRIPT = "<script>alert(1)</script>$\\bad$ 速度"
TASK = f"""
import zoplan
from tests.models import slider
model = slider('<motor name="&lt;script&gt;motor" joint="x" ctrlrange="-5 5"/>', 'range="-1 1"')
cost = lambda traj, params: {{{SCRIPT!r}: (traj.qpos[..., 0] - 0.2).square()}}
task = zoplan.Task(model, cost, {{{SCRIPT!r}: {SCRIPT!r}}}, settings={{"samples": 64}})
"""


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.texts = set(), [], []
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name.endswith(("href", "src"))]

    def handle_data(self, data):
        self.texts.append(data)


@pytest.fixture
def task(tmp_path):
    (folder := tmp_path / "<script>task").mkdir()
    (folder / "task.py").write_text(TASK, "utf-8")
    return str(folder)


@pytest.fixture(scope="module")
def can_render():
    if video.find_renderer() is None:
        pytest.skip("Neither EGL nor OSMesa is installed.")


def test_the_report_stands_alone_and_names_stay_text(task, tmp_path, capsys):
    assert main(["run", task, "--steps", "40", "--report", f"{tmp_path}/report.html"]) == 0
    page = Page((tmp_path / "report.html").read_text("utf-8"))
    assert "script" not in page.tags and all(link.startswith("#") for link in page.links)
    assert {task, SCRIPT, "<script>motor", f"params.{SCRIPT}", "x"} <= set(page.texts)
    assert capsys.readouterr().out.split()[2] in page.texts  # the return
    assert "None were recorded." not in page.texts


def test_a_gif_shows_the_robot_move(can_render, task, tmp_path):
    assert main(["run", task, "--steps", "20", "--video", f"{tmp_path}/a.gif"]) == 0
    with Image.open(tmp_path / "a.gif") as gif:
        middles = []
        for frame in (0, gif.n_frames - 1):
            gif.seek(frame)
            middles.append(np.nonzero(np.asarray(gif.convert("L")) > 30)[1].mean())
        assert gif.n_frames == 11 and middles[1] > middles[0] + 10


@pytest.mark.skipif(not shutil.which("ffprobe"), reason="ffmpeg is not installed.")
def test_an_mp4_of_a_recording(can_render, task, tmp_path):
    assert main(["replay", str(STORED), "--task", task, "--video", f"{tmp_path}/a.mp4"]) == 0
    query = "ffprobe -v error -show_entries stream=width,nb_frames -of csv=p=0"
    assert subprocess.check_output([*query.split(), tmp_path / "a.mp4"]).strip() == b"854,3"


@pytest.mark.parametrize(
    ("flag", "name", "message"),
    [
        ("--video", "a.gif", "apt install libosmesa6"),
        ("--video", "a.mp4", "apt install ffmpeg"),
        ("--video", "a.avi", ".gif, .mp4"),
        ("--report", "task.py", ".html"),
        ("--report", "nowhere/a.html", "no folder"),
        ("--record", "nowhere/a.mcap", "no folder"),
    ],
)
def test_what_cannot_be_written_is_said_before_the_run(
    flag, name, message, tmp_path, capsys, monkeypatch
):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr(video, "python_command", lambda *_: ["/bin/sh", "-c", "exit 1"])
    assert main(["run", "no-such-task", flag, str(tmp_path / name)]) == 2
    assert message in capsys.readouterr().err


def test_a_cost_that_only_fits_the_horizon_has_no_return_but_a_report(tmp_path, capsys):
    (task := tmp_path / "task.py").write_text(
        TASK.replace("- 0.2)", "- traj.qpos.new_ones(50))") + "task.settings['horizon'] = 1.0\n"
        "task.settings['timestep'] = task.model.opt.timestep",
        "utf-8",
    )
    assert main(["run", str(task), "--steps", "7", "--report", f"{tmp_path}/a.html"]) == 0
    assert "`reward`" in capsys.readouterr().out and (tmp_path / "a.html").exists()
    assert main(["bench", str(task), "--steps", "7", "--seeds", "1"]) == 2


def test_after_ctrl_c_the_report_shows_the_ticks_so_far(tmp_path):
    stop = "\ndef stop(traj, params):\n  if traj.time[0, 0] > 0.21: raise KeyboardInterrupt\n"
    (task := tmp_path / "task.py").write_text(
        f"{TASK}{stop}  return cost(traj, params)\ntask.cost = stop", "utf-8"
    )
    assert main(["run", str(task), "--report", f"{tmp_path}/a.html"]) == 130
    assert "10 states and 10 plans" in (tmp_path / "a.html").read_text("utf-8")
