"""Writing a file whole, or not at all."""

import contextlib
import tempfile
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield the path of a draft with the same suffix. It replaces `path` if nothing is raised."""
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        draft = Path(folder, "draft" + path.suffix.lower()).absolute()
        yield draft
        draft.replace(path)
