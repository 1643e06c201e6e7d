"""The process that serves the browser: MuJoCo Studio's web viewer, with one plugin."""

import contextlib
import io
import os
import sys
import threading
import webbrowser
from collections.abc import Callable
from multiprocessing.connection import Connection

import mujoco
from mujoco.studio import launch_thread, messages, plugin, ux, viewer_protocol, web_viewer
from mujoco.studio.dear_imgui import dear_imgui as imgui
from mujoco.studio.web import web_server

from zoplan.app.media.camera import overview
from zoplan.app.viewer import panel, plots
from zoplan.app.viewer.goals import hide_elements
from zoplan.app.viewer.guard import Guard
from zoplan.app.viewer.messages import Frame
from zoplan.app.viewer.pointer import Pointer
from zoplan.app.viewer.traces import Traces, marker
from zoplan.app.viewer.window_connection import WindowConnection
from zoplan.physics.model.state import FULL_STATE
from zoplan.processes import give_way

_GOAL = (0.2, 1.0, 0.3, 0.8)
_START_SECONDS = 30.0
_PINNED = sum(
    map(
        int,
        (imgui.WindowFlags.NoMove, imgui.WindowFlags.NoResize, imgui.WindowFlags.NoSavedSettings),
    )
)


class Tuner(plugin.ViewerPlugin):
    """Draws the traces and the goals, with the sliders on the left and the plots on the right."""

    def __init__(self, connection: WindowConnection) -> None:
        self._connection = connection
        self._traces = Traces(connection.scene.model)
        self._panel = panel.Panel(connection)
        self._plots = plots.Plots(connection)

    @messages.handler
    def on_init(self, _: plugin.ViewerInitEvent) -> None:
        """Aim the camera."""
        viewer = self.viewer
        frame = self._connection.frame
        mujoco.mj_setState(viewer.model, viewer.data, frame.state, FULL_STATE)
        mujoco.mj_forward(viewer.model, viewer.data)
        viewer.camera = overview(viewer.model, viewer.data, (g.position for g in frame.goals))
        viewer.camera.distance *= 1.25  # the panels hide the sides
        if viewer.camera.type == mujoco.mjtCamera.mjCAMERA_TRACKING:
            viewer.camera_index = ux.TRACKING_CAMERA_IDX
        self._pointer = Pointer(viewer, self._connection)
        ux.setup_theme(ux.GuiTheme.LIGHT)

    @messages.handler
    def on_update(self, _: messages.UpdateEvent) -> None:
        """Wait for a frame, and add its goals and traces to the scene.

        Without the wait, Studio would draw 60 frames a second with time that the planner may need.
        """
        connection = self._connection
        viewer = self.viewer
        connection.await_frame()
        ball = mujoco.mjtGeom.mjGEOM_SPHERE
        geoms = [marker(ball, goal.radius, goal.position, _GOAL) for goal in connection.frame.goals]
        if connection.futures is not None:
            geoms += self._traces.lines(
                *connection.futures, viewer.data.time, viewer.camera.distance
            )
        viewer.extra_geoms = geoms

    @messages.handler
    def on_build_gui(self, _: messages.BuildGuiEvent) -> None:
        """Submit the widgets."""
        screen = imgui.GetIO().DisplaySize
        status_bar = self.viewer.status_bar_window
        width, height = screen.x, screen.y - (status_bar[3] if status_bar else 0)
        _pinned("zoplan", 0, imgui.Vec2(panel.WIDTH, height), self._panel.build)
        size = imgui.Vec2(plots.WIDTH, height)
        _pinned("Controls, ticks and cost terms", width - plots.WIDTH, size, self._plots.build)
        if self._connection.scene.samplers:
            self._pointer.update(width, height)


def _pinned(title: str, x: float, size: imgui.Vec2, build: Callable[[], None]) -> None:
    imgui.SetNextWindowPos(imgui.Vec2(x, 0))
    imgui.SetNextWindowSize(size)
    if imgui.Begin(title, None, _PINNED)[0]:
        build()
    imgui.End()


def _announce(address: str) -> None:
    print(f"The viewer is at {address}\nCtrl-C ends it.", flush=True)
    if sys.platform != "linux" or os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY"):
        threading.Thread(target=webbrowser.open_new_tab, args=(address,), daemon=True).start()


def serve() -> None:
    """Run the window until the planner's process closes the connection."""
    give_way()
    pipe = Connection(int(sys.argv[1]))
    scene, first, port = pipe.recv()
    hide_elements(scene.model, first.goals)
    connection = WindowConnection(pipe, scene, first)
    endpoint, sim = launch_thread.make_thread_endpoints()
    config = viewer_protocol.ViewerConfig(
        "zoplan", http_port=port, private=True, open_browser=False
    )
    guard = Guard()
    web_server.serve = guard.around(web_server.serve)
    try:
        with contextlib.redirect_stdout(io.StringIO()):  # Studio's banner has no key
            viewer = web_viewer.WebViewer(
                config, endpoint, model=scene.model, plugins=[Tuner(connection)]
            )
    except RuntimeError as error:  # such as a port that is taken
        pipe.send(str(error))
        return
    if not guard.is_in_place.wait(_START_SECONDS):
        pipe.send("MuJoCo Studio's server did not start with its guard. Run `zoplan doctor`.")
        return
    _announce(f"http://localhost:{viewer.port}/?key={guard.key}")
    pipe.send(None)

    def show(frame: Frame) -> None:
        sim.send_to_viewer(messages.StateSnapshot(state=frame.state, state_sig=FULL_STATE))

    def follow() -> None:
        connection.follow(show)
        sim.send_to_viewer(messages.ExitEvent())

    threading.Thread(target=follow, daemon=True).start()
    viewer_protocol.run_viewer_loop(viewer)
