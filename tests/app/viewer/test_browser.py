"""`zoplan view` as a user meets it. What it does is read from its recording."""

import contextlib
import http.client
import http.server
import io
import threading
import tomllib
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import zoplan
from tests.browser import CHROMIUM, connect, new_page, serving
from tests.realtime.rig import until

SCRIPT = "<script>window.hacked=1</script>##"
# Without a GPU, these effects take most of a frame's time.
PLAIN = "".join(
    f'<numeric name="filament.{effect}" data="0"/>'
    for effect in ("aa.fxaa", *(f"{name}.enabled" for name in ("ao", "msaa", "bloom", "skybox")))
)
TASK = f'''
import mujoco, zoplan
model = mujoco.MjModel.from_xml_string("""
<mujoco><option timestep="0.05" gravity="0 0 0"/><worldbody>
  <body><joint type="slide" axis="1 0 0" range="-9 9" damping="5"/><geom size=".3" mass="1"/></body>
  <body name="goal" mocap="true"/></worldbody>
  <actuator><general site="s" ctrlrange="-1 1"/></actuator><worldbody><site name="s" size=".001"/></worldbody>
  <custom>{PLAIN}<numeric name="filament.shadows.map_size" data="16"/></custom>
</mujoco>""")
settings = {{"sampler": "cem", "noise": 0.5, "horizon": 0.1, "knots": 3, "samples": 1024, "exploration": 1.0}}
cost = lambda traj, params: {{{SCRIPT!r}: (traj.ctrl[..., 0] - params["level"]).square()}}
task = zoplan.Task(model, cost, {{"level": -0.3}}, settings=settings)
'''  # noqa: E501
SAVE, LEVEL_HIGH, MIDDLE = (232, 42), (250, 214), (500, 234)
SAMPLERS, MPPI, FEWER_SAMPLES = (150, 68), (100, 133), (80, 94)
# What a page can reach of the viewer at a host.
TRY_ALL = """async host => {
  const read = fetch(`http://${host}/model`, {credentials: "include"}).then(r => r.ok, () => false);
  const open = path => new Promise(done => {
    const socket = new WebSocket(`ws://${host}/${path}?sid=test`);
    socket.onopen = () => { done(true); socket.close(); };
    socket.onerror = () => done(false);
  });
  const reached = await Promise.all([read, ...["state", "ui", "drop"].map(open)]);
  return ["model", "state", "ui", "drop"].filter((_, i) => reached[i]);
}"""

pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not installed.")


class Blank(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200)
        self.send_header("Content-Type", "text/html")
        self.end_headers()


def settle(page):
    """The page reads the mouse once per frame."""
    for _ in range(3):
        page.evaluate("new Promise(done => requestAnimationFrame(() => setTimeout(done, 70)))")


def drag(page, start, end, is_done):
    page.mouse.move(*start)
    settle(page)
    page.mouse.down()
    settle(page)
    page.mouse.move(*end, steps=2)
    until(lambda: page.wait_for_timeout(100) or is_done())
    page.mouse.up()
    settle(page)


def pixels(page):
    return np.asarray(Image.open(io.BytesIO(page.screenshot())).convert("RGB")).astype(int)


def status(address, path, **headers):
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", address.port)) as connection:
        connection.request("GET", path, headers=headers)
        response = connection.getresponse()
        assert response.getheader("Access-Control-Allow-Origin") is None
        return response.status


def check_strangers_are_refused(page, address):
    """The other page is in the same browser, which therefore has the viewer's cookie."""
    assert page.evaluate(TRY_ALL, address.netloc) == ["model", "state", "ui"]
    with http.server.HTTPServer(("127.0.0.1", 0), Blank) as other:
        threading.Thread(target=other.serve_forever, daemon=True).start()
        page.goto(f"http://localhost:{other.server_port}/")
        other.shutdown()
    assert page.evaluate(TRY_ALL, address.netloc) == []
    keyed = f"/model?{address.query}"
    assert status(address, keyed) == 200
    assert {status(address, path) for path in ("/", "/model", "/model?key=", "/?key=%C3%A9")} == {
        403
    }
    assert status(address, keyed, Host=f"other.example:{address.port}") == 403
    assert status(address, keyed, Origin="http://localhost:1") == 403


def test_tuning_in_the_browser(tmp_path):
    (folder := tmp_path / "<script>window.hacked=1").mkdir()
    (folder / "task.py").write_text(TASK)

    def recorded():
        return zoplan.load_recording(tmp_path / "run.mcap")

    with (
        serving("view", folder, "--record", "run.mcap", "--threads", 1, folder=tmp_path) as (
            _,
            address,
        ),
        new_page() as page,
    ):
        port, sockets = (
            address.port,
            Path("/proc/net/tcp").read_text() + Path("/proc/net/tcp6").read_text(),
        )
        listening = [row.split()[1] for row in sockets.splitlines() if " 0A " in row]
        assert [a for a in listening if a.endswith(f":{port:04X}")] == [f"0100007F:{port:04X}"]
        connect(page, address)

        drag(page, LEVEL_HIGH, LEVEL_HIGH, lambda: len(recorded().settings) > 1)
        change = recorded().settings[1]
        until(lambda: recorded().commands["time"][-1] >= change["time"])
        commands, level = recorded().commands, change["params"]["level"]
        row = commands["time"].tolist().index(change["time"])
        before, after = commands["ctrl"][row - 1 : row + 1, 0]
        assert level > 0.5 and before < -0.1 and after > 0.2

        screen = pixels(page)
        has_ink = (screen[246:263, :290].sum(axis=2) < 400).any(axis=0)  # the term's name
        assert np.ptp(np.flatnonzero(has_ink)) > 5.5 * len(SCRIPT)
        assert page.evaluate("window.hacked") is None
        red, _, blue = screen[55:130, 765:985].T  # the control's plot
        executed, planned = (np.flatnonzero((a > 25).any(axis=1)) for a in (blue - red, red - blue))
        assert min(len(executed), len(planned)) > 30 and executed.mean() < planned.mean()

        drag(page, MIDDLE, (540, 200), lambda: recorded().states["mocap_pos"][-1].any())
        assert recorded().states["qpos"][-1] == 0
        drag(page, (480, 260), (330, 260), lambda: recorded().states["qpos"][-1] < -0.02)

        for button in (SAMPLERS, MPPI):
            drag(page, button, button, lambda: True)
        until(lambda: page.wait_for_timeout(100) or len(recorded().settings) > 2)
        drag(page, FEWER_SAMPLES, FEWER_SAMPLES, lambda: True)
        until(lambda: page.wait_for_timeout(100) or len(recorded().settings) > 3)
        drag(page, SAVE, SAVE, lambda: True)
        until(lambda: page.wait_for_timeout(100) or (tmp_path / "settings.toml").exists())
        check_strangers_are_refused(page, address)
    saved = tomllib.loads((tmp_path / "settings.toml").read_text())
    assert (saved["params"], saved["sampler"]) == ({"level": level}, "mppi")
    assert 128 < saved["samples"] == recorded().settings[3]["settings"]["samples"] < 512
    assert recorded().is_complete
    assert {path.name for path in tmp_path.iterdir()} == {folder.name, "run.mcap", "settings.toml"}
