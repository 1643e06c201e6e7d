"""How a robot is drawn: lit from the camera, and with its visuals instead of its collisions."""

import mujoco

BACKDROP = "zoplan_backdrop"  # a colour for videos. A skybox would displace the scene's own
_HIDDEN = 3  # the first group that MuJoCo does not draw unasked


def set_looks(spec: mujoco.MjSpec) -> None:
    """A URDF has no lights. The headlight follows the camera, and adds nothing to the scene."""
    light = spec.visual.headlight
    light.ambient, light.diffuse, light.specular = [0.4] * 3, [0.6] * 3, [0.1] * 3
    spec.add_numeric(name=BACKDROP, data=[0.5, 0.58, 0.68, 1])
    for body in spec.bodies:
        solid = [geom for geom in body.geoms if geom.contype]
        if len(solid) < len(body.geoms):
            for geom in solid:
                geom.group = _HIDDEN
