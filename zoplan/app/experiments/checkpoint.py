"""Writes results to disk as they arrive, so that a command that was killed can resume.

A checkpoint has a line of JSON for each result, with its format version. A damaged line is skipped.
"""

import contextlib
import hashlib
import json
import logging
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from zoplan.physics.compiled.cache import cache_folder

FORMAT_VERSION = 1
_LOG = logging.getLogger("zoplan")


def key_of(*parts: Any) -> str:
    """Return a key for a result, made from all that the result depends on."""
    return hashlib.sha256(json.dumps(parts, default=repr).encode()).hexdigest()[:32]


class Checkpoint:
    """Results in the cache's file `name`. If that cannot be written, only resuming is lost."""

    def __init__(self, name: str) -> None:
        self.path: Path | None = cache_folder() / "runs" / f"{name}.jsonl"
        self.results: dict[str, Any] = {}
        with contextlib.suppress(OSError):
            for line in self.path.read_bytes().splitlines():
                with contextlib.suppress(ValueError, KeyError, TypeError):
                    entry = json.loads(line)
                    if entry["version"] == FORMAT_VERSION:
                        self.results[entry["key"]] = entry["result"]

    def add(self, key: str, result: Any) -> None:
        """Store a result. It is on the disk when this returns."""
        self.results[key] = result
        if self.path is None:
            return
        line = json.dumps({"version": FORMAT_VERSION, "key": key, "result": result})
        try:
            self.path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            with self.path.open("a") as file:
                file.write("\n" + line)  # the newline also ends a line that was cut off
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            self.path = None
            _LOG.warning("This run cannot be resumed if it is killed: %s", error)

    def remembered(self, key: str, compute: Callable[[], Any]) -> Any:
        """Return the result under `key`, and compute and store it first if there is none."""
        if key not in self.results:
            self.add(key, compute())
        return self.results[key]


@contextlib.contextmanager
def resumable(*command: Any) -> Iterator[Checkpoint]:
    """Yield the checkpoint of a command, and delete it once the command has finished."""
    checkpoint = Checkpoint(key_of(*command))
    if checkpoint.results:
        _LOG.warning("Resuming with %d results from %s.", len(checkpoint.results), checkpoint.path)
    yield checkpoint
    if checkpoint.path is not None:
        checkpoint.path.unlink(missing_ok=True)
