"""The limits of this process's control groups, which containers and systemd's services have.

Linux has two versions of them, and a machine may mount both. A group's limit also binds the groups
below it, so the smallest limit from the process's own group up to the root counts.
"""

import functools
import math
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_USUAL_MOUNT = "sys/fs/cgroup"


@functools.cache
def cpu_quota(root: Path = Path("/")) -> float:
    """Return how many cores' worth of time the process may use, or infinity without a quota."""
    quotas = [math.inf]
    for folder in _group_folders(root, "cpu"):
        version_2 = _words(folder / "cpu.max")
        version_1 = _words(folder / "cpu.cfs_quota_us") + _words(folder / "cpu.cfs_period_us")
        for words in (version_2, version_1):
            if len(words) == 2 and all(map(_is_limit, words)):
                quota, period = map(int, words)
                quotas.append(quota / period)
    return min(quotas)


def memory_limit(root: Path = Path("/")) -> float:
    """Return how many bytes the process may use before it is killed or slowed, or infinity."""
    limits = [math.inf]
    for folder in _group_folders(root, "memory"):
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            limits += [int(word) for word in _words(folder / name) if _is_limit(word)]
    return min(limits)


def _group_folders(root: Path, controller: str) -> Iterator[Path]:
    """Yield the folders in which the limits of the process's group and its ancestors may be."""
    groups = [PurePosixPath("/")]
    for line in _text(root / "proc/self/cgroup").splitlines():  # number:controllers:group
        controllers, _, group = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):  # version 2 lists none
            groups.append(PurePosixPath(group))
    for folder, mounted_group in _mounts(root, controller):
        yield folder
        for own_group in groups:
            for each in (own_group, *own_group.parents):
                if each.is_relative_to(mounted_group) and ".." not in each.parts:
                    yield folder / each.relative_to(mounted_group)


def _mounts(root: Path, controller: str) -> Iterator[tuple[Path, str]]:
    """Yield each folder at which a hierarchy may be mounted, with the group that is shown there."""
    yield root / _USUAL_MOUNT, "/"
    yield root / _USUAL_MOUNT / controller, "/"
    for line in _text(root / "proc/self/mountinfo").splitlines():
        mount, _, system = (part.split() for part in line.partition(" - "))
        if len(mount) < 5 or not system:
            continue
        is_version_1 = system[0] == "cgroup" and controller in system[-1].split(",")
        if is_version_1 or system[0] == "cgroup2":
            yield root / mount[4].lstrip("/"), mount[3]


def _is_limit(word: str) -> bool:
    """Return whether the word is a positive number. "max" and -1 stand for no limit."""
    return word.isdecimal() and int(word) > 0


def _words(path: Path) -> list[str]:
    return _text(path).split()


def _text(path: Path) -> str:
    """Return a file's text, which is empty if the file is missing or may not be read."""
    try:
        return path.read_text("utf-8", "surrogateescape")
    except OSError:
        return ""
