"""A plan's predicted motion as a path that RViz can show."""

from typing import Any

import mujoco
import numpy as np
from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Path
from rclpy.time import Time

from zoplan_ros.messages import Layout, fill_pose

_MOST_POSES = 16  # each takes time from the thread that sends the commands


class PredictedPath:
    """The path of the named body, or else the floating base, or else the longest chain's end."""

    def __init__(self, layout: Layout, name: Any = None) -> None:
        self._model = model = layout.model
        self._data = mujoco.MjData(model)
        names = [model.body(b).name for b in range(model.nbody)]
        if name is not None and not (name and name in names):
            raise ValueError(
                f"predicted_body must be one of {[*filter(None, names)]}, not {name!r}."
            )
        depths = np.zeros(model.nbody)
        for body in range(1, model.nbody):
            depths[body] = depths[model.body_parentid[body]] + 1
        end = int(np.argmax(depths * (model.body_weldid > 0)))
        default = end if layout.base is None else layout.base_body
        self._body = names.index(name) if name else default

    def message(self, times: np.ndarray, qpos: np.ndarray, frame: str) -> Path:
        """Return the Path for times [T] and positions [T, nq]."""
        path = Path()
        data = self._data
        for index in np.linspace(0, len(times) - 1, min(len(times), _MOST_POSES)).round():
            data.qpos = qpos[int(index)]
            mujoco.mj_kinematics(self._model, data)
            pose = PoseStamped()
            stamp = Time(nanoseconds=max(0, round(1e9 * times[int(index)])))
            pose.header.stamp = stamp.to_msg()
            pose.header.frame_id = frame
            fill_pose(pose.pose, data.xpos[self._body], data.xquat[self._body])
            path.poses.append(pose)
        # With no stamp, RViz takes the newest transform. It has none yet for a time to come.
        path.header.frame_id = frame
        return path
