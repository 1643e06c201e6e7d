"""Imports Pinocchio, which is optional and shares its name with an unrelated package."""

from types import ModuleType


def import_pinocchio() -> ModuleType:
    """Return the dynamics library, or raise a `ModuleNotFoundError` that says what to install."""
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
