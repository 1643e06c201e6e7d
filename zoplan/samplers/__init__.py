"""Ask-and-tell optimisers over flat vectors. They know torch, and no robot."""

from zoplan.samplers.base import Sampler
from zoplan.samplers.cas_more import CASMORE
from zoplan.samplers.cem import CEM
from zoplan.samplers.cma import CMAES
from zoplan.samplers.es import ES
from zoplan.samplers.gnn import GNNES
from zoplan.samplers.icem import ICEM
from zoplan.samplers.mppi import MPPI
from zoplan.samplers.multiscale import MultiScale
from zoplan.samplers.ps import PredictiveSampling
from zoplan.samplers.sges import SGES
from zoplan.samplers.sv_cma import SVCMAES
from zoplan.samplers.xnes import XNES

__all__ = [
    "CASMORE",
    "CEM",
    "CMAES",
    "ES",
    "GNNES",
    "ICEM",
    "MPPI",
    "SGES",
    "SVCMAES",
    "XNES",
    "MultiScale",
    "PredictiveSampling",
    "Sampler",
]
