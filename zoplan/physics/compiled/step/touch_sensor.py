"""The touch sensor: the normal forces of the contacts whose outward ray meets a site."""

from zoplan.physics.compiled.codegen.memory import Variable
from zoplan.physics.compiled.codegen.symbols import Value, select
from zoplan.physics.compiled.constraints.contact_frames import seen_from
from zoplan.physics.compiled.model.pairs import Pair
from zoplan.physics.compiled.step.observation import Observation
from zoplan.physics.compiled.step.rays import crossing


def touch(seen: Observation, site: int) -> Value:
    """The reading of a touch sensor on `site`."""
    m, zone, total = seen.m, seen.kin.frame("site", site), Variable[Value](0.0)

    def side(pair: Pair) -> float:
        first, second = m.geom_bodyid[[pair.geom1, pair.geom2]] == m.site_bodyid[site]
        return float(first) - float(second)

    for found in seen.contacts(side, with_forces=True):
        start = seen_from(seen.kin, found.group, found.contact, zone) @ zone.mat
        direction = found.contact.touch.normal @ zone.mat * found.side
        _, leave = crossing(m.site_type[site], m.site_size[site], start, direction)
        total.set(total.get() + select(leave >= 0.0, found.force[0], 0.0))
    return total.get()
