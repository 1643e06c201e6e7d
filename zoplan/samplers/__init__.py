"""Ask-and-tell optimisers over flat vectors. They know torch, and no robot."""

from zoplan.samplers.base import Sampler
from zoplan.samplers.cem import CEM
from zoplan.samplers.mppi import MPPI
from zoplan.samplers.ps import PredictiveSampling

__all__ = ["CEM", "MPPI", "PredictiveSampling", "Sampler"]
