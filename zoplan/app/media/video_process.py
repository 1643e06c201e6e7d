"""The process that draws a video's frames and encodes them."""

import contextlib
import pickle
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import mujoco
import numpy as np
from PIL import Image

from zoplan.app.media.camera import overview
from zoplan.robots.urdf.looks import BACKDROP

_SIZES = {".gif": (480, 272), ".mp4": (854, 480)}
_POSES_FRAMED = 100
_SHADOW_PIXELS = 1024  # the usual 4,096 take most of a software renderer's time
_BALL = '<mujoco><worldbody><body><freejoint/><geom size="1"/></body></worldbody></mujoco>'


def serve() -> None:
    """Make the video that standard input describes.

    If the job is None, draw a test image, and let the exit status tell whether that worked.
    """
    job = pickle.load(sys.stdin.buffer)
    if job is None:
        model = mujoco.MjModel.from_xml_string(_BALL)
        (image,) = _render(model, {"qpos": model.qpos0[None]}, 32, 32)
        sys.exit(0 if np.ptp(image) else 1)
    model, frames, path, rate = job
    images = _render(model, frames, *_SIZES[path.suffix])
    (_write_gif if path.suffix == ".gif" else _write_mp4)(images, path, rate)


def _render(
    model: mujoco.MjModel, frames: dict[str, np.ndarray], width: int, height: int
) -> Iterator[np.ndarray]:
    """Yield the frames' images, through the model's first camera if it has one."""
    model.vis.global_.offwidth = width
    model.vis.global_.offheight = height
    model.vis.quality.shadowsize = min(model.vis.quality.shadowsize, _SHADOW_PIXELS)
    data = mujoco.MjData(model)
    count = len(frames["qpos"])

    def pose(number: int) -> np.ndarray:
        for name, values in frames.items():
            getattr(data, name).flat = values[number]
        mujoco.mj_fwdPosition(model, data)
        return data.geom_xpos[model.body_weldid[model.geom_bodyid] > 0]

    visited = [pose(number) for number in reversed(range(0, count, 1 + count // _POSES_FRAMED))]
    camera = overview(model, data)
    if camera.type != mujoco.mjtCamera.mjCAMERA_TRACKING:
        camera = overview(model, data, visited)
    has_backdrop = mujoco.mj_name2id(model, mujoco.mjtObj.mjOBJ_NUMERIC, BACKDROP) >= 0
    has_sky = mujoco.mjtTexture.mjTEXTURE_SKYBOX.value in model.tex_type
    with mujoco.Renderer(model, height, width) as renderer:
        for number in range(count):
            pose(number)
            renderer.update_scene(data, 0 if model.ncam else camera)
            if has_backdrop and not has_sky:
                _add_backdrop(renderer.scene, model.numeric(BACKDROP).data.astype(np.float32))
            yield renderer.render()


def _add_backdrop(scene: mujoco.MjvScene, colour: np.ndarray) -> None:
    """Add a far wall that faces the camera. Without a sky, a dark robot would vanish in black."""
    if scene.ngeom == scene.maxgeom:
        return
    eye = mujoco.mjv_averageCamera(*scene.camera)
    wall = scene.geoms[scene.ngeom]
    far = 0.95 * eye.frustum_far
    axes = np.column_stack([np.cross(eye.forward, eye.up), eye.up, -eye.forward]).astype(float)
    size = np.array([10, 10, 0.01]) * far
    place = (eye.pos + far * eye.forward).astype(float)
    mujoco.mjv_initGeom(wall, mujoco.mjtGeom.mjGEOM_BOX, size, place, axes.ravel(), colour)
    wall.category = mujoco.mjtCatBit.mjCAT_DECOR
    wall.specular = 0
    scene.ngeom += 1


def _write_gif(images: Iterator[np.ndarray], path: Path, rate: int) -> None:
    first = Image.fromarray(next(images))
    others = map(Image.fromarray, images)
    first.save(path, save_all=True, append_images=others, duration=1000 // rate, loop=0)


def _write_mp4(images: Iterator[np.ndarray], path: Path, rate: int) -> None:
    size = "x".join(map(str, _SIZES[".mp4"]))
    command = (
        f"ffmpeg -v error -f rawvideo -pix_fmt rgb24 -s {size} -r {rate} -i - -pix_fmt yuv420p"
    )
    with subprocess.Popen([*command.split(), str(path)], stdin=subprocess.PIPE) as ffmpeg:
        assert ffmpeg.stdin is not None
        with contextlib.suppress(BrokenPipeError), ffmpeg.stdin:  # ffmpeg reports its own error
            for image in images:
                ffmpeg.stdin.write(image.tobytes())
    sys.exit(ffmpeg.returncode)
