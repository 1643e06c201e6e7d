"""Importing Pinocchio, which is optional and has a namesake."""

from types import ModuleType


def import_pinocchio() -> ModuleType:
    """The dynamics library. Raises `ModuleNotFoundError`, saying what to install."""
    try:
        import pinocchio
    except ImportError as error:
        cause = "is not installed" if error.name == "pinocchio" else f"does not import ({error})"
        raise ModuleNotFoundError(
            f"This needs Pinocchio, which {cause}. Run `pip install pin`. PyPI's `pinocchio` is an"
            " unrelated package: uninstall it if you have it."
        ) from None
    if not hasattr(pinocchio, "buildModelFromXML"):
        raise ModuleNotFoundError(
            "The installed `pinocchio` is an unrelated package of the same name, not the dynamics"
            " library. Run `pip uninstall pinocchio`, and then `pip install pin`."
        )
    return pinocchio
