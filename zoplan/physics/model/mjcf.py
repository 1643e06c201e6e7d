"""Reads MJCF files in any encoding that they mark or declare, and writes them."""

import codecs
import html
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import mujoco

from zoplan.files import replacing
from zoplan.text import decode_xml

# A comment, which is skipped, or an element that names another MJCF file.
_REFERENCE = re.compile(
    r"""<!--.*?-->|(?P<start><(?P<tag>include|model)\s(?:[^<>]*?\s)?file\s*=\s*)"""
    r"""(?P<quote>["'])(?P<file>[^<]*?)(?P=quote)""",
    re.DOTALL,
)


def as_model(model: mujoco.MjModel | str | os.PathLike[str]) -> mujoco.MjModel:
    """Return the model itself, or the one in an MJCF file."""
    if isinstance(model, mujoco.MjModel):
        return model
    if not isinstance(model, str | os.PathLike):
        raise TypeError(
            f"The model must be a mujoco.MjModel or the path of an MJCF file, not"
            f" {type(model).__name__}. With dm_control, pass physics.model.ptr, and for a"
            " robot from load_urdf its model."
        )
    return _read(model, mujoco.MjModel.from_xml_path)


def read_spec(path: str | os.PathLike[str]) -> mujoco.MjSpec:
    """Return the spec of an MJCF file."""
    return _read(path, mujoco.MjSpec.from_file)


def save_spec(spec: mujoco.MjSpec, path: Path) -> None:
    """Write an MJCF file that finds the spec's assets from its own folder."""
    root = ElementTree.fromstring(spec.to_xml())
    for compiler in root.iterfind("compiler"):
        for name in ("meshdir", "texturedir", "assetdir", "strippath"):
            compiler.attrib.pop(name, None)
    in_memory = dict(spec.assets)
    for asset in root.iterfind("asset/*"):
        folder = spec.compiler.texturedir if asset.tag == "texture" else spec.compiler.meshdir
        for key in [key for key in asset.attrib if key.startswith("file")]:
            file = Path(spec.modelfiledir, folder, asset.attrib[key])
            content = in_memory.get(asset.attrib[key]) or in_memory.get(file.name)
            if content is not None:
                file = path.with_name(f"{path.stem}_assets") / file.name
                file.parent.mkdir(exist_ok=True)
                file.write_bytes(content)
            asset.set(key, Path(os.path.relpath(file.resolve(), path.parent.resolve())).as_posix())
    with replacing(path) as draft:
        draft.write_text(ElementTree.tostring(root, "unicode") + "\n", "utf-8")


def included_files(path: Path) -> list[Path]:
    """Return an MJCF file and all that it includes."""
    files = _Files()
    files.add(path.absolute(), path.absolute().parent)
    return list(files.texts)


def _read(model: str | os.PathLike[str], load: Callable[..., Any]) -> Any:
    if not os.path.isfile(model):
        raise FileNotFoundError(
            f"There is no model file {str(model)[:200]!r}."
            " For XML text, use mujoco.MjModel.from_xml_string."
        )
    main = Path(os.path.abspath(model))
    files = _Files()
    files.add(main, main.parent)
    if not files.needs_recoding:
        return load(str(main))
    if files.missing:
        raise ValueError(files.missing[0])
    with mujoco.MjVfs() as vfs:
        for path, text in files.texts.items():
            vfs[path.as_posix()] = text.encode()
        return load(main.as_posix(), vfs=vfs)


class _Files:
    """The text of an MJCF file and of all that it includes, for MuJoCo, which reads only UTF-8.

    MuJoCo answers a path that it was not given with any given file of the same base name. So it
    must get all the files or none, and each text names the others by their full paths.

    Attributes:
        texts: The decoded files.
        needs_recoding: Whether MuJoCo could misread one of them on the disk.
        missing: A message for each file that is named and does not exist.
    """

    def __init__(self) -> None:
        self.texts = dict[Path, str]()
        self.needs_recoding = False
        self.missing = list[str]()

    def add(self, path: Path, root: Path) -> None:
        """Add a file and those that it names. `root` is the folder of its model's main file."""
        if path in self.texts:
            return
        content = path.read_bytes()
        try:
            self.texts[path] = text = decode_xml(content)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
        self.needs_recoding |= text.encode() != content.removeprefix(codecs.BOM_UTF8)
        self.texts[path] = _REFERENCE.sub(lambda found: self._follow(found, path, root), text)

    def _follow(self, found: re.Match[str], source: Path, root: Path) -> str:
        """Add the file that an element names, and return the element's text with its full path."""
        if not found["tag"]:
            return found[0]
        name = html.unescape(found["file"]).replace("\\", "/")
        for folder in (root, source.parent):  # in MuJoCo's order
            if (path := Path(os.path.abspath(folder / name))).is_file():
                if path.suffix.lower() not in (".mjb", ".mjz"):
                    self.add(path, root if found["tag"] == "include" else path.parent)
                return f'{found["start"]}"{html.escape(path.as_posix())}"'
        self.missing.append(f"{source} names the file {name!r}, which does not exist.")
        return found[0]
