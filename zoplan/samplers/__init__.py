"""Ask-and-tell optimisers over flat vectors. They know torch, and no robot."""

from zoplan.samplers.base import Sampler
from zoplan.samplers.evolution.cas_more import CASMORE
from zoplan.samplers.evolution.cma import CMAES
from zoplan.samplers.evolution.es import ES
from zoplan.samplers.evolution.gnn import GNNES
from zoplan.samplers.evolution.sges import SGES
from zoplan.samplers.evolution.sv_cma import SVCMAES
from zoplan.samplers.evolution.xnes import XNES
from zoplan.samplers.mpc.cem import CEM
from zoplan.samplers.mpc.icem import ICEM
from zoplan.samplers.mpc.mppi import MPPI
from zoplan.samplers.mpc.multiscale import MultiScale
from zoplan.samplers.mpc.ps import PredictiveSampling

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
