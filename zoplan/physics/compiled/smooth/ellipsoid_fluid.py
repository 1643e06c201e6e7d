"""The forces of a fluid on a geom that stands for an ellipsoid, in the geom's own axes."""

import math

import mujoco
import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.functions import power
from zoplan.physics.compiled.codegen.symbols import maximum, minimum, sqrt
from zoplan.physics.compiled.model.description import Description

_GEOM = mujoco.mjtGeom
_IDENTITY = sp.snap(np.eye(3))


class Flow:
    """An ellipsoid that moves through the fluid with a spatial `velocity`.

    The forces are those of the added mass, Magnus's and Kutta's lift, drag, and viscosity.
    """

    def __init__(self, m: Description, geom: int, velocity: np.ndarray) -> None:
        share, blunt, slender, angular, kutta, magnus = sp.vector(m.geom_fluid[geom, :6])
        density, viscosity = m.density * share, m.viscosity * share
        self._spin, self._velocity = velocity[:3], velocity[3:]
        added = sp.vector(m.geom_fluid[geom, 6:]) * density
        self._added_mass, self._added_inertia = added[:3], added[3:]
        axes = _semi_axes(m, geom)
        longest = maximum(axes[0], maximum(axes[1], axes[2]))
        shortest = minimum(axes[0], minimum(axes[1], axes[2]))
        middle, diameter = axes.sum() - longest - shortest, axes.sum() * (2 / 3)
        largest_area = math.pi * longest * middle
        self._magnus = magnus * density * (4 / 3 * largest_area * shortest)
        self._kutta = kutta * density * largest_area
        self._viscous = 3 * math.pi * viscosity * diameter
        self._viscous_spin = math.pi * viscosity * power(diameter, 3)
        self._slender, self._blunter = (
            density * largest_area * c for c in (slender, blunt - slender)
        )
        moments = [axes[k] * power(maximum(axes[k - 1], axes[k - 2]), 4) for k in range(3)]
        slender_moment = slender * middle * power(longest, 4)
        # Fifth powers of small sizes would vanish in a square, so their scale stays outside.
        self._twist = density * (8 / 15 * math.pi) * power(longest, 5)
        self._moments = (sp.vector(moments) * (angular - slender) + slender_moment) / power(
            longest, 5
        )
        # The squares of the areas that face each axis, as shares of the largest.
        self._faces = sp.vector(power(shortest / axis, 2) for axis in axes)
        self._speed, self._heading = sp.norm(self._velocity), sp.normalised(self._velocity)
        self._normal = self._faces * self._heading
        self._along = maximum(sp.TINY**2, self._normal @ self._heading)
        self._normal_squared = maximum(sp.TINY**2, self._normal @ self._normal)
        self._exposed = sqrt(self._normal_squared / self._along)  # the share of the largest area
        self._sideways = self._heading * self._along - self._normal
        self._drag = self._slender + self._blunter * self._exposed

    def wrench(self) -> np.ndarray:
        """Return the fluid's torque and force, [6]."""
        spin, velocity, speed = self._spin, self._velocity, self._speed
        momentum = self._added_mass * velocity
        torque = sp.cross(momentum, velocity, sp.cross(self._added_inertia * spin, spin))
        torque -= spin * (self._viscous_spin + self._twist * sp.norm(self._moments * spin))
        force = sp.cross(momentum - velocity * self._magnus, spin)
        force += self._sideways * (self._kutta * speed * speed / self._exposed)
        return sp.spatial(torque, force - velocity * (self._viscous + self._drag * speed))

    def slopes(self) -> np.ndarray:
        """Return the derivative of the wrench by the velocity, [6, 6]."""
        spin, velocity, heading, normal = self._spin, self._velocity, self._heading, self._normal
        carried, resisted = self._added_mass - self._magnus, self._moments * spin
        turning = sp.skew(self._added_inertia * spin) - sp.skew(spin) * self._added_inertia
        turning -= np.outer(spin * self._twist, self._moments * sp.normalised(resisted))
        turning -= _IDENTITY * (self._viscous_spin + self._twist * sp.norm(resisted))
        tilting = sp.skew(self._added_mass * velocity) - sp.skew(velocity) * self._added_mass
        # The gradient of the exposed area's logarithm, times the speed.
        growth = self._faces * normal / self._normal_squared - normal / self._along
        lift = _IDENTITY * (self._along - self._faces) - np.outer(self._sideways, growth + heading)
        lift += (np.outer(heading, normal) - np.outer(normal, heading)) * 2.0
        steeper = heading * self._drag + growth * (self._blunter * self._exposed)
        drag = _IDENTITY * self._drag + np.outer(heading, steeper)
        moving = (lift * (self._kutta / self._exposed) - drag) * self._speed
        moving -= _IDENTITY * self._viscous + sp.skew(spin) * carried
        return np.block([[turning, tilting], [sp.skew(carried * velocity), moving]])


def _semi_axes(m: Description, geom: int) -> np.ndarray:
    size, kind = sp.vector(m.geom_size[geom]), m.geom_type[geom]
    heights = {
        _GEOM.mjGEOM_SPHERE.value: size[0],
        _GEOM.mjGEOM_CAPSULE.value: size[0] + size[1],
        _GEOM.mjGEOM_CYLINDER.value: size[1],
    }
    return sp.vector([size[0], size[0], heights[kind]]) if kind in heights else size
