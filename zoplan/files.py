"""Writing a file whole, or not at all."""

import contextlib
import tempfile
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A draft with the same ending, which takes the place of the file if nothing is raised."""
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        yield (draft := Path(folder, "draft" + path.suffix.lower()).absolute())
        draft.replace(path)
