"""`zoplan.identify` beside `mujoco.sysid`, which needs `pip install "mujoco[sysid]"`.

Both fit the same parameters of a Panda to the same log, on all cores. The peer gets what its
interface asks for besides: the log cut into pieces, and the true state at the start of each.
"""

from __future__ import annotations  # without its extras, `sysid` imports but is empty

import contextlib
import io
import time
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import mujoco
import numpy as np
import tyro
from mujoco import sysid

import zoplan
from benchmarks.common import print_table
from zoplan.identification import fitting
from zoplan.planning.overruns import expecting_overruns

_URDF = "package://example-robot-data/robots/panda_description/urdf/panda.urdf"
_HOME = [0, -0.4, 0, -2.0, 0, 1.8, 0.8, 0.02, 0.02]
_JOINTS = [f"panda_joint{number}" for number in range(1, 8)]
_LINKS = [f"panda_link{number}" for number in range(2, 8)]
_GIVEN = {"armature": 0.1, "damping": 0.5, "frictionloss": 0.4}
_NOISE = 1e-4
_PIECE = 250  # steps
_TICK = 10  # steps


def _spec() -> mujoco.MjSpec:
    spec = zoplan.load_urdf(_URDF).spec.copy()
    spec.option.timestep = 0.002
    spec.option.integrator = mujoco.mjtIntegrator.mjINT_IMPLICITFAST
    for geom in list(spec.geoms):  # the peer compiles the spec for every candidate
        spec.delete(geom)
    for mesh in list(spec.meshes):
        spec.delete(mesh)
    for joint in spec.joints:
        for kind, value in _GIVEN.items():
            _set(spec, f"{kind}.{joint.name}", value)
        on_joint = {"objtype": mujoco.mjtObj.mjOBJ_JOINT, "objname": joint.name}
        spec.add_sensor(
            name=joint.name, type=mujoco.mjtSensor.mjSENS_JOINTPOS, noise=_NOISE, **on_joint
        )
    spec.add_key(qpos=_HOME)
    return spec


def _set(spec: mujoco.MjSpec, name: str, value: float) -> None:
    kind, _, element = name.partition(".")
    if kind == "mass":
        spec.body(element).mass = value
    elif kind == "damping":
        spec.joint(element).damping[0] = value
    else:
        setattr(spec.joint(element), kind, value)


@expecting_overruns()
def _record(plant: mujoco.MjModel, seconds: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the states [T, nq + nv] and controls [T, nu] of every step under an excitation."""
    planner = zoplan.Planner(zoplan.excitation(plant, 0.6, seed=seed), samples=128, seed=seed)
    data = mujoco.MjData(plant)
    mujoco.mj_resetDataKeyframe(plant, data, 0)
    states, controls = [], []
    for step in range(round(seconds / plant.opt.timestep)):
        if step % _TICK == 0:
            data.ctrl = planner.act(data)
        states.append(np.concatenate([data.qpos, data.qvel]))
        controls.append(data.ctrl.copy())
        mujoco.mj_step(plant, data)
    return np.array(states), np.array(controls)


def _error(model: mujoco.MjModel, states: np.ndarray, ctrl: np.ndarray) -> float:
    """Return the root mean square error of the angles in milliradians, at the ends of pieces."""
    data = mujoco.MjData(model)
    misses = []
    for first in range(0, len(states) - _PIECE, _PIECE):
        data.qpos, data.qvel = np.split(states[first], 2)
        for data.ctrl in ctrl[first : first + _PIECE]:
            mujoco.mj_step(model, data)
        misses.append((data.qpos - states[first + _PIECE, : model.nq])[: len(_JOINTS)])
    return 1000 * float(np.sqrt(np.mean(np.square(misses))))


def _differences(
    _: sysid.ParameterDict,
    predicted: sysid.TimeSeries,
    measured: sysid.TimeSeries,
    *__: Any,
    **___: Any,
) -> tuple[np.ndarray, sysid.TimeSeries, sysid.TimeSeries]:
    """Weigh all encoders alike. The peer's default would magnify the noise of those near zero."""
    return predicted.data - measured.data, predicted, measured


def _by_the_peer(
    given: dict[str, float],
    states: np.ndarray,
    ctrl: np.ndarray,
    angles: np.ndarray,
    **options: Any,
) -> Callable[[], mujoco.MjModel]:
    spec = _spec()
    model = spec.compile()
    times = model.opt.timestep * np.arange(_PIECE + 1)
    firsts = range(0, len(states) - _PIECE, _PIECE)
    starts = [
        sysid.create_initial_state(model, *np.split(states[f], 2), np.zeros(0)) for f in firsts
    ]
    commands = [sysid.TimeSeries(times, ctrl[f : f + _PIECE + 1]) for f in firsts]
    # The peer stamps a reading with the end of the step at whose start it was taken.
    readings = [
        sysid.TimeSeries.from_names(times[1:], angles[f : f + _PIECE], model) for f in firsts
    ]
    pieces = sysid.ModelSequences("panda", spec, list(map(str, firsts)), starts, commands, readings)

    def fit() -> mujoco.MjModel:
        parameters = sysid.ParameterDict()
        for name, value in given.items():
            modifier = lambda spec, each, name=name: _set(spec, name, each.value[0])  # noqa: E731
            parameters.add(sysid.Parameter(name, value, value / 3, 3 * value, modifier=modifier))
        residuals = sysid.build_residual_fn(models_sequences=[pieces], modify_residual=_differences)
        with contextlib.redirect_stdout(io.StringIO()):
            found = sysid.optimize(parameters, residuals, verbose=False, **options)[0]
        return sysid.apply_param_modifiers(found, spec.copy())

    return fit


def main(
    seconds: float = 30.0, seed: int = 0, peer_iterations: tuple[int, ...] = (2, 3, 4)
) -> None:
    """Print the seconds that each fit takes, and its error on another log.

    zoplan's first fit also compiles. Both are run again with fewer iterations too, so that it
    can be read off when they reach the same error.
    """
    given = {f"{kind}.{joint}": value for kind, value in _GIVEN.items() for joint in _JOINTS}
    given |= {f"mass.{link}": _spec().body(link).mass for link in _LINKS}
    random = np.random.default_rng(seed)
    plant_spec = _spec()
    for name, value in given.items():
        _set(plant_spec, name, value * random.uniform(0.7, 1.3))
    plant = plant_spec.compile()
    states, ctrl = _record(plant, seconds, seed)
    other = _record(plant, 10.0, seed + 1)
    angles = states[:, : plant.nq] + random.normal(0, _NOISE, (len(states), plant.nq))
    readings = {plant.sensor(i).name: angles[:, i] for i in range(plant.nsensor)}
    log = zoplan.Log(plant.opt.timestep * np.arange(len(states)), ctrl, readings)

    def ours() -> mujoco.MjModel:
        return zoplan.identify(_spec(), log, only=list(given), progress=False).model

    def ours_cut_short() -> mujoco.MjModel:
        with mock.patch.multiple(fitting, _ITERATIONS=0, _LAST_ITERATIONS=0):
            return ours()

    fits = {"the given model": _spec().compile, "zoplan, first fit": ours, "zoplan": ours}
    fits["zoplan, stopped after its first stage"] = ours_cut_short
    for count in peer_iterations:
        peer = _by_the_peer(given, states, ctrl, angles, max_iters=count)
        fits[f"mujoco.sysid, {count} iterations"] = peer

    def rows() -> Iterator[list[str]]:
        for label, fit in fits.items():
            started = time.perf_counter()
            model = fit()
            yield [label, f"{time.perf_counter() - started:.2f}", f"{_error(model, *other):.2f}"]

    print_table((f"{len(given)} parameters", "Seconds", "Error after 0.5 s, mrad"), rows())


if __name__ == "__main__":
    tyro.cli(main)
