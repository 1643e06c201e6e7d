import hashlib
import importlib
import pickle
import sys

import pytest

import zoplan
from tests.models import ARM
from tests.test_package import run_python
from zoplan.app.experiments.checkpoint import key_of
from zoplan.app.experiments.jobs import source_of


def write_task(folder, imports="import common", value="common.VALUE", files=None):
    """Write a task whose cost returns `value`, beside files that are given by their paths."""
    task = f"""import mujoco, zoplan
{imports}
def cost(traj, params):
    return {value}
task = zoplan.Task(mujoco.MjModel.from_xml_string({ARM!r}), cost)
"""
    for name, text in {"task.py": task, **(files or {})}.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text, "utf-8")
    return folder


def value_of(folder):
    return zoplan.load_task(folder).cost(None, None)


def test_each_task_gets_its_own_neighbour_and_nobody_else_does(tmp_path, monkeypatch):
    folders = [write_task(tmp_path / n, files={"common.py": f"VALUE = {n!r}"}) for n in "abc"]
    monkeypatch.syspath_prepend(folders[2])
    path = list(sys.path)
    assert [value_of(folder) for folder in folders] == ["a", "b", "c"]
    assert sys.path == path and "common" not in sys.modules
    try:
        own = importlib.import_module("common")
        assert own.VALUE == "c" and value_of(folders[0]) == "a" and sys.modules["common"] is own
        own.VALUE = "set by the program"
        assert value_of(folders[2]) == "set by the program"
    finally:
        del sys.modules["common"]


def test_a_neighbour_shadows_a_library_for_the_task_alone(tmp_path):
    files = {"random.py": "VALUE = 1", "numpy.py": "1 / 0", "json/mesh.stl": ""}
    imports = "import json, numpy, random, tempfile"
    write_task(tmp_path, imports, "random.VALUE, json.dumps(2), tempfile.mktemp()[0]", files)
    assert value_of(tmp_path)[:2] == (1, "2")
    assert not hasattr(importlib.import_module("random"), "VALUE")


def test_a_task_file_may_be_named_after_a_library_that_it_imports(tmp_path):
    write_task(tmp_path, "import json", "json.dumps(2)")
    assert value_of((tmp_path / "task.py").rename(tmp_path / "json.py")) == "2"


def test_loading_again_sees_edits_and_leaves_the_first_copy_alone(tmp_path):
    first = zoplan.load_task(write_task(tmp_path, files={"common.py": "VALUE = 1"}))
    (tmp_path / "common.py").write_text("VALUE = 2")
    assert value_of(tmp_path) == 2 and first.cost(None, None) == 1
    assert sorted(path.name for path in tmp_path.iterdir()) == ["common.py", "task.py"]


PACKAGES = {
    "arm/parts/__init__.py": "__all__ = ['hand']\nfrom .size import size",
    "arm/parts/size.py": "def size(): return 7",
    "arm/parts/hand.py": "from . import size\nimport common\nVALUE = size() * common.VALUE",
    "arm/common.py": "VALUE = 1",
    "arm/plain/data.py": "VALUE = 7",
    "shared.py": "VALUE = 7",
    "leg/common.py": "VALUE = 7",
    "leg/task.py": "from common import VALUE",
}


@pytest.mark.parametrize(
    ("imports", "value"),
    [
        ("import parts.hand", "parts.hand.VALUE"),
        ("import parts.hand as hand", "hand.VALUE"),
        ("from parts import hand", "hand.VALUE"),
        ("from parts import *", "hand.VALUE"),
        ("from parts.size import size\nimport parts", "parts.size()"),
        ("from plain.data import VALUE", "VALUE"),
        ("from .plain import data", "data.VALUE"),
        ("from .. import shared", "shared.VALUE"),
        ("import common\nfrom ..leg.task import VALUE", "VALUE * common.VALUE"),
        ("def later():\n    from parts import hand\n    return hand.VALUE", "later()"),
    ],
)
def test_the_forms_of_import(tmp_path, imports, value):
    write_task(tmp_path / "arm", imports, value, {f"../{n}": t for n, t in PACKAGES.items()})
    assert value_of(tmp_path / "arm") == 7


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
def test_a_neighbour_as_people_save_it(tmp_path, encoding):
    (write_task(tmp_path) / "common.py").write_text("# é\nVALUE = 'é'\n", encoding, newline="\r\n")
    assert value_of(tmp_path) == "é"


@pytest.mark.parametrize(
    ("imports", "error", "message"),
    [
        ("import absent_module", ModuleNotFoundError, "'absent_module'"),
        ("from ..absent import x", ModuleNotFoundError, r"'\.\.absent' in "),
        ("import common.absent", ModuleNotFoundError, r"'common\.absent'"),
        ("from common import absent", ImportError, r"'absent'.*common\.py"),
        ("import common\ncommon.absent", AttributeError, r"common\.py has no attribute 'absent'"),
        ("import broken", SyntaxError, r"broken\.py, line 1"),
    ],
)
def test_errors_name_the_cause(tmp_path, imports, error, message):
    write_task(tmp_path, imports, "0", {"common.py": "", "broken.py": "def"})
    with pytest.raises(error, match=message):
        zoplan.load_task(tmp_path)


def test_a_worker_needs_none_of_the_files(tmp_path):
    common = """from __future__ import annotations
import dataclasses, other
@dataclasses.dataclass(frozen=True)
class Gain:
    value: int = other.VALUE
"""
    files = {"common.py": common, "other.py": "import common\nVALUE = 7"}
    folder = write_task(tmp_path / "arm", value="common.Gain().value", files=files)
    (tmp_path / "sent").write_bytes(source_of(str(folder)).content)
    folder.rename(tmp_path / "gone")
    code = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb')).cost(None, None))"
    assert run_python("-c", code, tmp_path / "sent") == "7\n"


def test_the_digest_covers_the_imported_neighbours_and_no_others(tmp_path):
    write_task(tmp_path, files={"common.py": "VALUE = 1"})
    first = source_of(str(tmp_path)).digest
    (tmp_path / "common.py").write_text("VALUE = 2")
    assert source_of(str(tmp_path)).digest != first

    # Unfinished runs on disk are stored under this digest.
    write_task(tmp_path, imports="")
    content = (tmp_path / "task.py").read_bytes() + pickle.dumps(zoplan.load_task(tmp_path).model)
    stored = key_of(zoplan.__version__, hashlib.sha256(content).hexdigest())
    assert source_of(str(tmp_path)).digest == stored
