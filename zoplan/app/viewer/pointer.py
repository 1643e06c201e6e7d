"""Dragging in the scene: a goal is moved, and the robot is pulled. Elsewhere the camera turns."""

from typing import Any

import mujoco
import numpy as np
from mujoco.studio import ux
from mujoco.studio.dear_imgui import dear_imgui as imgui

from zoplan.app.viewer.messages import Goal, Push
from zoplan.app.viewer.window_connection import WindowConnection

_TRANSLATE = mujoco.mjtPertBit.mjPERT_TRANSLATE.value
# A goal can be gripped within this many radians, however small it is.
_LEAST_GRIP = 0.015


class Pointer:
    """Drags goals and bodies, in a plane through the point where they were gripped."""

    def __init__(self, viewer: Any, connection: WindowConnection) -> None:
        self._viewer = viewer
        self._connection = connection
        self._held: Goal | Push | None = None
        self._grip = self._normal = self._sent = np.zeros(3)

    def update(self, width: float, height: float) -> None:
        """Handle the mouse in a scene of that many pixels.

        Call it once a frame, after the panels.
        """
        if self._held is not None and not imgui.IsMouseDown(imgui.MouseButton.Left):
            self._release()
        if not imgui.IsMousePosValid() or min(width, height) <= 0:
            return
        x, y = imgui.GetMousePos().x / width, imgui.GetMousePos().y / height
        viewer = self._viewer
        aspect = width / height
        camera = ux.view_camera(viewer.model, viewer.data, viewer.camera, aspect)
        origin = np.array(camera.pos, float)
        ray = _ray(camera, x, y, aspect)
        if self._held is not None:
            imgui.SetNextFrameWantCaptureMouse(True)
            self._drag(self._held, origin, ray)
            return
        is_pressed = imgui.IsMouseClicked(imgui.MouseButton.Left)
        is_busy = imgui.IsAnyMouseDown() and not is_pressed
        if is_busy or imgui.IsWindowHovered(imgui.HoveredFlags.AnyWindow):
            return
        goal = next((g for g in self._connection.frame.goals if _is_hit(g, origin, ray)), None)
        picked = ux.Pick(viewer.model, viewer.data, camera, x, y, aspect, viewer.vis_options)
        if goal is None and (picked.body <= 0 or not viewer.model.body_weldid[picked.body]):
            return
        imgui.SetNextFrameWantCaptureMouse(True)  # or the browser would turn the camera
        imgui.SetMouseCursor(imgui.MouseCursor.Hand)
        if is_pressed and goal is not None:
            # A goal moves along the two axes that face the camera, so a planar task's goal stays in
            # its plane.
            self._held = goal
            self._normal = np.eye(3)[np.abs(camera.forward).argmax()]
            self._grip = self._sent = goal.position
        elif is_pressed:
            self._normal = np.array(camera.forward, float)
            self._grip = np.array(picked.point)
            self._held = self._push_at(picked.body, self._grip)

    def _push_at(self, body: int, point: np.ndarray) -> Push:
        viewer = self._viewer
        perturb = self._viewer.perturb
        data = self._viewer.data
        perturb.select = body
        perturb.localpos = data.xmat[body].reshape(3, 3).T @ (point - data.xpos[body])
        ux.InitPerturb(viewer.model, data, viewer.camera, perturb, _TRANSLATE)
        return Push(body, perturb.localpos.copy(), point, perturb.localmass)

    def _drag(self, held: Goal | Push, origin: np.ndarray, ray: np.ndarray) -> None:
        viewer = self._viewer
        if isinstance(held, Push):  # drag at the body's present depth
            frame = viewer.data.xmat[held.body].reshape(3, 3)
            self._grip = viewer.data.xpos[held.body] + frame @ held.point
        slope = ray @ self._normal
        distance = (self._grip - origin) @ self._normal / slope if abs(slope) > 0.05 else 0
        if distance <= 0:
            return
        place = origin + distance * ray
        if isinstance(held, Push):
            viewer.perturb.refselpos = place
            self._connection.request("push", held._replace(target=place))
        elif imgui.IsMouseDragging(imgui.MouseButton.Left) and not np.allclose(place, self._sent):
            self._sent = place
            self._connection.request("move_goal", held.kind, held.name, place)

    def _release(self) -> None:
        if isinstance(self._held, Push):
            self._connection.request("push", None)
        self._held = None
        self._viewer.perturb.active = 0
        self._viewer.perturb.select = 0


def _ray(camera: mujoco.MjvGLCamera, x: float, y: float, aspect: float) -> np.ndarray:
    """Return the direction through a point of the screen, where x and y run from 0 to 1."""
    half = (camera.frustum_top - camera.frustum_bottom) / 2 / camera.frustum_near
    forward = np.array(camera.forward, float)
    up = np.array(camera.up, float)
    ray = forward + half * ((2 * x - 1) * aspect * np.cross(forward, up) + (1 - 2 * y) * up)
    return ray / np.linalg.norm(ray)


def _is_hit(goal: Goal, origin: np.ndarray, ray: np.ndarray) -> bool:
    depth = (goal.position - origin) @ ray
    miss = np.linalg.norm(origin + depth * ray - goal.position)
    return bool(depth > 0 and miss < max(goal.radius, _LEAST_GRIP * depth))
