"""What a thread needs in order to call MuJoCo's colliders from a kernel.

An error in MuJoCo ends the process unless the thread's log handler jumps out of the call. So the
calls go through a few lines of machine code that install such a handler, and return -1 after it.
"""

import ctypes
import functools
import sys
from pathlib import Path

import mujoco
import numpy as np

from zoplan.physics.compiled.codegen.machine import Module, assemble, host_target
from zoplan.physics.compiled.collision.convex.machine_code import ConvexCollider

CONTEXT = np.dtype(
    [
        (name, "i8")
        for name in ["collide", "detect", "colliders", "model", "data", "xpos", "xmat", "results"]
    ]
    + [(name, "i8") for name in ("cast", "ray_mesh", "ray_field", "sizes")]
    + [(name, "i8") for name in ("convex", "job", "convex_scratch")]
    + [(name, "i8") for name in ("copy", "geom_count", "parked_xpos", "parked_xmat")]
    + [(name, "i8") for name in ("contacts", "end_mark")]
)
PRE_CONTACT = np.dtype(
    [("dist", "f8"), *((name, "f8", 3) for name in ("pos", "normal", "tangent"))]
)
RAY = np.dtype([*((name, "f8", 3) for name in ("start", "direction", "normal")), ("dist", "f8")])
_FAR = 1e6
_PARKING_SPACE = 1e3
_SET_HANDLER = "_mjPRIVATE_setTlsLogHandler"

_HANDLER = """
define internal void @handler(ptr %message) {{
  %level = load i32, ptr %message
  %is_error = icmp eq i32 %level, {error_level}
  br i1 %is_error, label %jump, label %ignore
jump:
  %buffer = call ptr {get_local}(ptr {key})
  call void {longjmp}(ptr %buffer, i32 1)
  unreachable
ignore:
  ret void
}}
"""
_GUARDED = """
define i64 @{name}(ptr %model, ptr %data, ptr %results, i64 %a, i64 %b, {last}) {{
  %buffer = alloca [64 x i64], align 16
  %first = trunc i64 %a to i32
  %second = trunc i64 %b to i32
  call i32 {set_local}(ptr {key}, ptr %buffer)
  %before = call ptr {set_handler}(ptr @handler)
  %jumped = call i32 {setjmp}(ptr %buffer) returns_twice
  %has_failed = icmp ne i32 %jumped, 0
  br i1 %has_failed, label %failed, label %work
work:
  {work}
  call ptr {set_handler}(ptr %before)
  ret i64 %result
failed:
  call void {reset}(ptr %model, ptr %data)
  call ptr {set_handler}(ptr %before)
  ret i64 -1
}}
"""
_COLLIDE = """%count = call i32 %collider(ptr %model, ptr %data, ptr %results,
                                          i32 %first, i32 %second, double %margin)
  %result = sext i32 %count to i64"""
# It runs `mj_collision`, and ends the list with the contact in the results. It returns 0 or -1.
_DETECT = """call void {collision}(ptr %model, ptr %data)
  %is_full = call i32 {add_contact}(ptr %model, ptr %data, ptr %results)
  %status = sub i32 0, %is_full
  %result = sext i32 %status to i64"""
# It completes the `RAY` in the results, and returns 1 if that hits the first geom.
_CAST = """%direction = getelementptr double, ptr %results, i64 3
  %normal = getelementptr double, ptr %results, i64 6
  %place = getelementptr double, ptr %results, i64 9
  %distance = call double %ray(ptr %model, ptr %data, i32 %first, ptr %results, ptr %direction,
                               ptr %normal)
  store double %distance, ptr %place
  %is_hit = fcmp oge double %distance, 0.0
  %result = zext i1 %is_hit to i64"""


@functools.cache
def _library() -> ctypes.CDLL | None:
    folder = Path(mujoco.__file__).parent
    found = [*folder.glob("libmujoco.so*"), *folder.glob("libmujoco.*dylib")]
    return ctypes.CDLL(str(found[0])) if found and sys.platform != "win32" else None


def can_call_colliders() -> bool:
    """Return whether this system and this build of MuJoCo allow it."""
    return hasattr(_library(), _SET_HANDLER)


def _address(library: ctypes.CDLL | None, name: str) -> int:
    return ctypes.cast(getattr(library, name), ctypes.c_void_p).value or 0


@functools.cache
def _module() -> Module:
    python, process, library = ctypes.pythonapi, ctypes.CDLL(None), _library()
    key = ctypes.PYFUNCTYPE(ctypes.c_void_p)(("PyThread_tss_alloc", python))()
    ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.c_void_p)(("PyThread_tss_create", python))(key)
    addresses = {
        "key": key,
        "get_local": _address(python, "PyThread_tss_get"),
        "set_local": _address(python, "PyThread_tss_set"),
        "setjmp": _address(process, "_setjmp"),
        "longjmp": _address(process, "_longjmp"),
        "set_handler": _address(library, _SET_HANDLER),
        "reset": _address(library, "mj_resetData"),
        "collision": _address(library, "mj_collision"),
        "add_contact": _address(library, "mj_addContact"),
    }
    names = {name: f"inttoptr (i64 {address} to ptr)" for name, address in addresses.items()}
    parts = (
        _HANDLER.format(error_level=int(mujoco.mjtLogLevel.mjLOG_ERROR), **names),
        _GUARDED.format(
            name="collide", last="double %margin, ptr %collider", work=_COLLIDE, **names
        ),
        _GUARDED.format(name="detect", last="i64 %unused", work=_DETECT.format(**names), **names),
        _GUARDED.format(name="cast", last="ptr %ray", work=_CAST, **names),
    )
    return Module(assemble("".join(parts), host_target()), host_target())


@functools.cache
def contact_layout() -> np.dtype:
    """Return the fields of `mjContact` that a kernel reads, at their places in this build."""
    model = mujoco.MjModel.from_xml_string("<mujoco/>")
    data = mujoco.MjData(model)
    for _ in range(2):
        mujoco.mj_addContact(model, data, mujoco.MjContact())
    formats = {"dist": "f8", "pos": "3f8", "frame": "6f8", "geom": "2i4"}
    start = data.contact.dist.ctypes.data
    return np.dtype(
        {
            "names": list(formats),
            "formats": list(formats.values()),
            "offsets": [getattr(data.contact, name).ctypes.data - start for name in formats],
            "itemsize": data.contact.dist.strides[0],
        }
    )


def _parked_poses(model: mujoco.MjModel) -> tuple[np.ndarray, np.ndarray]:
    """Return positions and rotations that keep all geoms far from the origin and each other."""
    pos = np.zeros((model.ngeom, 3))
    pos[:, 0] = _PARKING_SPACE * np.arange(model.ngeom)
    pos[:, 2] = np.where(model.geom_type == mujoco.mjtGeom.mjGEOM_PLANE.value, -_FAR, _FAR)
    return pos, np.tile(np.eye(3).ravel(), (model.ngeom, 1))


class Context:
    """One thread's `mjData` for a model. `address` is that of a `CONTEXT`."""

    def __init__(self, model: mujoco.MjModel, has_convex_pairs: bool, detects: bool) -> None:
        """A context that `detects` can also run `mj_collision`, if the model has no midphase."""
        self._convex = ConvexCollider(model.opt) if has_convex_pairs else None
        self.model = model
        self._data = mujoco.MjData(model)
        self._results = np.zeros(2 * mujoco.mjMAXCONPAIR, PRE_CONTACT)
        arrays = (self._data.geom_xpos, self._data.geom_xmat, self._results)
        fields = (
            *map(_module().address, ("collide", "detect")),
            _address(_library(), "mjCOLLISIONFUNC"),
            model._address,
            self._data._address,
            *(array.ctypes.data for array in arrays),
            _module().address("cast"),
            *(_address(_library(), name) for name in ("mj_rayMesh", "mj_rayHfield")),
            model.geom_size.ctypes.data,
            *(self._convex.addresses if self._convex else (0, 0, 0)),
        )
        values = [*fields, *(self._prepare_detection() if detects else ())]
        self._fields = np.zeros(CONTEXT.itemsize // 8, np.int64)
        self._fields[: len(values)] = values
        self.address: int = self._fields.ctypes.data

    def _prepare_detection(self) -> tuple[int, ...]:
        """Return the last fields of the `CONTEXT`."""
        self._parked = _parked_poses(self.model)
        self._end_mark = np.zeros(1, contact_layout())
        self._end_mark["geom"] = -1
        mujoco.mj_addContact(self.model, self._data, mujoco.MjContact())  # to learn where it goes
        arrays = (*self._parked, self._data.contact.dist, self._end_mark)
        copy = ctypes.cast(ctypes.memmove, ctypes.c_void_p).value or 0
        return copy, self.model.ngeom, *(array.ctypes.data for array in arrays)
