"""The widths of iLQG's differences, which follow from the robot's size and strength."""

import numpy as np

from zoplan.planning.auto.probes import Probe
from zoplan.planning.auto.strength import control_scale
from zoplan.planning.ilqg.tangent import Tangent
from zoplan.planning.planning_model import PlanningModel
from zoplan.planning.settings import Settings


def tangent_for(model: PlanningModel, settings: Settings) -> Tangent:
    """Return iLQG's coordinates. A control without noise is left alone, as a sampler leaves it."""
    probe = Probe(model.engine.model)
    reach = np.minimum(control_scale(probe) * probe.space.scale, model.space.high - model.space.low)
    return Tangent.of(probe.model, probe.size, reach * (np.asarray(settings.noise) > 0))
