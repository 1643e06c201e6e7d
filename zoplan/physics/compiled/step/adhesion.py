"""Where adhesion actuators pull: along the normals of a body's contacts, in equal shares."""

import mujoco
import numpy as np

from zoplan.physics.compiled import spatial as sp
from zoplan.physics.compiled.codegen.memory import Sums, Variable, pick
from zoplan.physics.compiled.codegen.symbols import Value, maximum, select, when
from zoplan.physics.compiled.constraints.contact_frames import ends
from zoplan.physics.compiled.constraints.contacts import ContactGroup
from zoplan.physics.compiled.model.description import Description
from zoplan.physics.compiled.smooth.actuators.transmissions import Grips
from zoplan.physics.compiled.smooth.kinematics import Kinematics


def adhesive_bodies(m: Description) -> list[int]:
    """Return the bodies that have an adhesion actuator."""
    adheres = m.actuator_trntype == mujoco.mjtTrn.mjTRN_BODY.value
    return sorted(set(m.actuator_trnid[adheres, 0].tolist()))


def grips(kin: Kinematics, groups: list[ContactGroup]) -> Grips:
    """Return the grip of each adhesive body. Contacts within a pair's gap count too."""
    return {body: _grip(kin, groups, body) for body in adhesive_bodies(kin.m)}


def _grip(kin: Kinematics, groups: list[ContactGroup], body: int) -> np.ndarray:
    m = kin.m
    wrenches, count = Sums(m.nv + 1, 6), Variable[Value](0.0)  # the first row is the world's
    for group in groups:
        geoms = np.array([(pair.geom1, pair.geom2) for pair in group.pairs])
        is_own = (m.geom_bodyid[geoms] == body).any(axis=1)
        if not is_own.any():
            continue
        rows = [{kin.dof_of("geom", geom) + 1 for geom in side} for side in geoms[is_own].T]
        with group.contacts.each() as (_, contact):
            with when(pick(is_own.astype(int).tolist(), contact.pair) > 0):
                touch = contact.touch
                holds = touch.distance < pick([pair.margin for pair in group.pairs], contact.pair)
                count.set(count.get() + select(holds, 1.0, 0.0))
                both = zip(ends(kin, group, contact), rows, (1.0, -1.0), strict=True)
                for (dof, arm), reach, side in both:
                    pull = sp.where(holds, sp.wrench(arm, touch.normal * side), sp.zeros(6))
                    wrenches.add(dof + 1, list(pull), reach)
    pulls = [sp.vector(wrenches.get(dof + 1, range(6))) for dof in range(m.nv)]
    return kin.joint_forces(pulls) / maximum(1.0, count.get())
