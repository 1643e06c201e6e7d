"""The code that is not installed shows users how to use zoplan, so it keeps to the public names."""

import ast

import pytest

import zoplan
from tests.test_package import ROOT

PUBLIC = {"zoplan": zoplan, "zoplan.costs": zoplan.costs, "zoplan.samplers": zoplan.samplers}


def is_public(dotted):
    """Tell whether a name such as zoplan.costs.gait is public, or belongs to something that is."""
    module, *names = dotted.split(".")
    for name in names:
        if module in PUBLIC and name not in (*PUBLIC[module].__all__, "__version__"):
            return False
        module += f".{name}"
    return True


def private_uses(source):
    for node in ast.walk(ast.parse(source)):
        names = []
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom) and not node.level:
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.Attribute):
            names = [ast.unparse(node)]
            is_private = node.attr.startswith("_") and not node.attr.endswith("__")
            if is_private and ast.unparse(node.value) != "self":
                yield names.pop()
        yield from (name for name in names if not is_public(name))


@pytest.mark.parametrize("folder", ["controllers", "demos", "envs"])
def test_only_public_names_are_used(folder):
    uses = {path: list(private_uses(path.read_bytes())) for path in (ROOT / folder).rglob("*.py")}
    assert uses and not {path: found for path, found in uses.items() if found}


@pytest.mark.parametrize(
    "line",
    [
        "import zoplan.planning.planner",
        "from zoplan import errors",
        "from zoplan.costs.goals import judge",
        "zoplan.realtime",
        "self._planner._scorer",
    ],
)
def test_a_private_use_is_found(line):
    assert list(private_uses(line))
