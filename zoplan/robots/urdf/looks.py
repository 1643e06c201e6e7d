"""How a robot is drawn: lit from the camera, and with its visuals instead of its collisions."""

import mujoco

# The name of the background colour for videos. A skybox would displace the scene's own.
BACKDROP = "zoplan_backdrop"
_HIDDEN = 3  # the first geom group that MuJoCo does not draw by default


def set_looks(spec: mujoco.MjSpec) -> None:
    """Light the robot, and hide the collision geoms of links that have visuals.

    A URDF has no lights. The headlight follows the camera, and adds nothing to the scene.
    """
    light = spec.visual.headlight
    light.ambient = [0.4] * 3
    light.diffuse = [0.6] * 3
    light.specular = [0.1] * 3
    spec.add_numeric(name=BACKDROP, data=[0.5, 0.58, 0.68, 1])
    for body in spec.bodies:
        solid = [geom for geom in body.geoms if geom.contype]
        if len(solid) < len(body.geoms):
            for geom in solid:
                geom.group = _HIDDEN
