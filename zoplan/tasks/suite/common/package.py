"""Finds dm_control without importing it, which would look for a display."""

import importlib.util
from pathlib import Path

# pip cannot install one of its dependencies on every Python. zoplan brings those that it needs.
INSTALL_COMMAND = "pip install --no-deps dm-control==1.0.54"


def dm_control_folder() -> Path:
    """Return the package's folder, or raise an error that names the command that installs it."""
    package = importlib.util.find_spec("dm_control")
    if package is None or package.origin is None:
        raise ModuleNotFoundError(f"The built-in tasks need dm_control. Run `{INSTALL_COMMAND}`.")
    return Path(package.origin).parent
