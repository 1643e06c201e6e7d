"""Checks that zoplan's installation works. Any of its dependencies may be broken here."""

import importlib.metadata
import platform
import shutil
import tempfile
from collections.abc import Callable, Iterator

from packaging.requirements import Requirement

import zoplan

OK = "ok"
MISSING = "missing"
FAILED = "FAILED"
_SHOWN = ("mujoco", "dm-control", "torch", "llvmlite", "numpy")
# Each of these is built for certain versions of MuJoCo.
_TIED = ("mujoco", "mujoco-studio", "mujoco-warp", "dm-control")
_EXTRAS = {
    "robot": "pin",
    "examples": "example-robot-data",
    "gpu": "mujoco-warp",
    "cluster": "ray",
    "policies": "onnx",
    "datasets": "minari",
}
_PENDULUM = """<mujoco><worldbody><body><joint name="j" axis="0 1 0"/><geom size=".1" pos="1 0 0"/>
</body></worldbody><actuator><motor joint="j"/></actuator></mujoco>"""
Finding = tuple[str, str]


def check_installation() -> dict[str, dict[str, str]]:
    """Return each check's `verdict` and `detail`. Planning needs nothing that is `MISSING`."""
    checks: dict[str, Callable[[], Finding]] = {
        "versions": _versions,
        "vector width": _vector_width,
        "compiler": _compiler,
        "cache": _cache,
        "built-in tasks": _built_in_tasks,
        "rendering": _rendering,
        "mp4": _mp4,
        "viewer": _viewer,
        "CUDA": _cuda,
    }
    found = {name: _tried(check) for name, check in checks.items()}
    found |= {f"extra {extra}": _extra(extra, package) for extra, package in _EXTRAS.items()}
    return {name: {"verdict": verdict, "detail": text} for name, (verdict, text) in found.items()}


def _tried(check: Callable[[], Finding]) -> Finding:
    try:
        return check()
    except Exception as error:
        return FAILED, f"{type(error).__name__}: {error}"


def _version(package: str) -> str | None:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return None


def _conflicts() -> Iterator[str]:
    for owner in filter(_version, ("zoplan", *_TIED)):
        for wanted in map(Requirement, importlib.metadata.requires(owner) or ()):
            is_needed = wanted.marker is None or wanted.marker.evaluate({"extra": ""})
            if not is_needed or not (owner == "zoplan" or wanted.name.startswith("mujoco")):
                continue
            version = _version(wanted.name)
            if version is None or not wanted.specifier.contains(version, prereleases=True):
                needed = f"{wanted.name}{wanted.specifier}"
                yield (
                    f"{owner} needs {needed}, and has {version or 'none'}."
                    f' Run `pip install "{needed}"`.'
                )


def _versions() -> Finding:
    if conflicts := list(_conflicts()):
        return FAILED, " ".join(conflicts)
    shown = {"zoplan": zoplan.__version__, "Python": platform.python_version()}
    shown |= {package: version for package in _SHOWN if (version := _version(package))}
    return OK, ", ".join(f"{package} {version}" for package, version in shown.items())


def _vector_width() -> Finding:
    from zoplan.physics.compiled.codegen.machine import host_target
    from zoplan.resources import usable_cores

    target = host_target()
    return OK, f"{target.lanes} samples per vector on {target.cpu}, {usable_cores()} cores"


def _compiler() -> Finding:
    """Compile a pendulum. Every kernel is compared with `mj_step` before its first use."""
    import mujoco

    simulator = zoplan.Simulator(mujoco.MjModel.from_xml_string(_PENDULUM), "compiled")
    simulator.rollout(zoplan.State(), [[[0.0]]])
    return OK, "a pendulum compiles, and agrees with mj_step"


def _cache() -> Finding:
    from zoplan.physics.compiled.cache import FOLDER_VARIABLE, cache_folder

    folder = cache_folder()
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        remedy = f"Models compile at every start, unless {FOLDER_VARIABLE} names another folder."
        return MISSING, f"{folder} cannot be written ({error.strerror}). {remedy}"
    sizes = [path.stat().st_size for path in folder.glob("*.kernel")]
    return OK, f"{folder} has {len(sizes)} kernels in {sum(sizes) / 2**20:.1f} MiB"


def _built_in_tasks() -> Finding:
    from zoplan.tasks.suite.common.package import dm_control_folder

    try:
        return OK, f"their models are in {dm_control_folder()}"
    except ModuleNotFoundError as error:
        return MISSING, str(error)


def _rendering() -> Finding:
    from zoplan.app.media.video import NO_RENDERER, find_renderer

    return (OK, renderer) if (renderer := find_renderer()) else (MISSING, NO_RENDERER)


def _mp4() -> Finding:
    from zoplan.app.media.video import NO_FFMPEG

    return (OK, program) if (program := shutil.which("ffmpeg")) else (MISSING, NO_FFMPEG)


def _viewer() -> Finding:
    from zoplan.app.viewer.planner_connection import check_studio

    try:
        check_studio()
    except (ModuleNotFoundError, OSError) as error:
        return MISSING, str(error)
    return OK, f"MuJoCo Studio {_version('mujoco-studio')}"


def _cuda() -> Finding:
    import torch

    needs = ""
    has_driver = True
    if _version("mujoco-warp"):
        from zoplan.physics.backends import warp_graph

        needs = f" {warp_graph.driver_needed()}"
        has_driver = warp_graph.has_driver()
    if not torch.cuda.is_available():
        cause = "finds no GPU" if torch.version.cuda else "is built without it"
        return MISSING, f"torch {torch.__version__} {cause}. Planning on the CPU needs none.{needs}"
    found = f"{torch.cuda.get_device_name()}, with CUDA {torch.version.cuda}.{needs}"
    return (OK, found) if has_driver else (MISSING, f"{found} It finds none.")


def _extra(extra: str, package: str) -> Finding:
    if (version := _version(package)) is None:
        return MISSING, f'Run `pip install "zoplan[{extra}]"` for {package}.'
    if extra == "robot" and _version("pinocchio"):
        return (
            FAILED,
            "PyPI's unrelated `pinocchio` hides `pin`. Uninstall both, and install `pin`.",
        )
    return OK, f"{package} {version}"
