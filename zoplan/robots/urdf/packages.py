"""Resolves the file names in a URDF to files on this machine."""

import os
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from urllib.parse import unquote
from xml.etree import ElementTree

_SCHEMES = ("package://", "model://")


def resolve(name: str, folder: Path, package_dirs: Sequence[Path]) -> Path:
    """Return the file that `name` means in a URDF in `folder`, or raise `FileNotFoundError`."""
    text = name.strip().replace("\\", "/")
    if text.startswith(_SCHEMES):
        package, _, rest = text.partition("://")[2].lstrip("/").partition("/")
        roots = list(_package_roots(package, folder, package_dirs))
        hint = f"Add the folder of the package {package!r}, or its parent, to package_dirs."
        if package == "example-robot-data" and not any(root.is_dir() for root in roots):
            hint += ' To install it, run `pip install "zoplan[examples]"`.'
    else:
        rest = text.removeprefix("file://")
        roots = [folder, *package_dirs, folder.parent]
        hint = f"A relative path starts at {folder}, or at one of package_dirs."
    for root in roots:
        for path in (root / rest, root / unquote(rest)):
            if os.path.isfile(path):
                return path
    raise FileNotFoundError(f"There is no file {name!r}. {hint}")


def _package_roots(package: str, folder: Path, package_dirs: Sequence[Path]) -> Iterator[Path]:
    """Yield the folders that may be the package, the likeliest first."""
    for given in package_dirs:
        yield from (given / package, given)
    for above in (folder, *folder.parents):
        yield above / package
        if _package_name(above) == package:  # a clone may be in a folder of another name
            yield above
    for entry in _path_list("ROS_PACKAGE_PATH"):
        yield from (entry / package, *([entry] if entry.name == package else []))
    # Wheels that are built with cmeel, such as example-robot-data, have a prefix of their own.
    wheels = (Path(entry, "cmeel.prefix") for entry in sys.path)
    for prefix in (*_path_list("AMENT_PREFIX_PATH"), Path(sys.prefix), *wheels):
        yield prefix / "share" / package


def _path_list(variable: str) -> list[Path]:
    return [Path(entry) for entry in os.environ.get(variable, "").split(os.pathsep) if entry]


def _package_name(folder: Path) -> str | None:
    try:
        return ElementTree.parse(folder / "package.xml").findtext("name", "").strip()
    except (OSError, ElementTree.ParseError):
        return None
