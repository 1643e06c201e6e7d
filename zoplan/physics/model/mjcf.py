"""Models from MJCF files, in any encoding that the file marks or declares."""

import os
import re
from pathlib import Path

import mujoco

from zoplan.text import decode_xml

_INCLUDED = re.compile(rb"""<include\s+file\s*=\s*["']([^"']+)""")


def as_model(model: mujoco.MjModel | str | os.PathLike[str]) -> mujoco.MjModel:
    """The model itself, or the one in an MJCF file."""
    if isinstance(model, mujoco.MjModel):
        return model
    if not isinstance(model, str | os.PathLike):
        raise TypeError(
            f"The model must be a mujoco.MjModel or the path of an MJCF file, not"
            f" {type(model).__name__}. With dm_control, pass physics.model.ptr, and for a"
            " robot from load_urdf its model."
        )
    if not os.path.isfile(model):
        raise FileNotFoundError(
            f"There is no model file {str(model)[:200]!r}."
            " For XML text, use mujoco.MjModel.from_xml_string."
        )
    return mujoco.MjModel.from_xml_path(str(model), _recoded_files(Path(model)) or None)


def _recoded_files(main: Path) -> dict[str, bytes]:
    """UTF-8, which is all that MuJoCo reads, for the file and its includes that are not."""
    recoded, pending, seen = {}, [main], set()
    while pending:
        if not (path := pending.pop()).is_file() or path.resolve() in seen:
            continue
        seen.add(path.resolve())
        content = path.read_bytes()
        try:
            utf8 = decode_xml(content).encode()
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
        if utf8 != content:
            recoded[str(path)] = utf8
        for name in map(os.fsdecode, _INCLUDED.findall(utf8)):
            pending += [main.parent / name, path.parent / name]
    return recoded
