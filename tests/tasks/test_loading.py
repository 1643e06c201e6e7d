import pytest

import zoplan
from tests.models import ARM

TASK = """# Arm, é
from pathlib import Path
import zoplan

task = zoplan.Task(Path(__file__).with_name("arm.xml"), lambda traj, params: {}, {"name": "é"})
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_a_folder_as_people_save_it(tmp_path, encoding, newline):
    (tmp_path / "arm.xml").write_text(ARM.replace("tip", "tip-é"), encoding, newline=newline)
    (tmp_path / "task.py").write_text(TASK, encoding, newline=newline)
    task = zoplan.load_task(tmp_path)
    assert task.params == {"name": "é"}
    assert task.model.site("tip-é").pos[0] == 0.25


def test_an_upper_case_suffix(tmp_path):
    (tmp_path / "arm.xml").write_text(ARM)
    (tmp_path / "TASK.PY").write_text(TASK, "utf-8")
    assert zoplan.load_task(tmp_path / "TASK.PY").params == {"name": "é"}


def test_each_load_is_a_new_copy():
    zoplan.load_task("cheetah-run").weights["speed"] = -5.0
    assert zoplan.load_task("cheetah-run").weights["speed"] > 0


def test_errors_name_the_cause(tmp_path):
    with pytest.raises(ValueError, match=r"Did you mean 'cheetah-run'.*walker-walk"):
        zoplan.load_task("cheetah_run")
    with pytest.raises(FileNotFoundError, match=r"task\.py"):
        zoplan.load_task(tmp_path)
    (tmp_path / "task.py").write_text("task = 3")
    with pytest.raises(ValueError, match="sets `task` to a int"):
        zoplan.load_task(tmp_path)


def test_an_included_file_in_its_declared_encoding(tmp_path):
    (tmp_path / "parts").mkdir()
    declaration = '<?xml version="1.0" encoding="ISO-8859-1"?>'
    (tmp_path / "parts/arm.xml").write_text(declaration + ARM.replace("tip", "é"), "latin-1")
    (tmp_path / "scene.xml").write_text('<mujoco><include file="parts/arm.xml"/></mujoco>')
    assert zoplan.Task(tmp_path / "scene.xml", print).model.site("é").pos[0] == 0.25
