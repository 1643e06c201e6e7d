import contextlib
import http.client
import json
import os
import struct
import subprocess
import sys
import zipfile

import pytest

import zoplan
from tests.browser import serving
from tests.test_package import ROOT, run_python
from zoplan.physics.batch.channels import state_channel
from zoplan.physics.compiled.codegen.machine import Target
from zoplan.physics.compiled.kernel import compile_kernel
from zoplan.physics.compiled.model.description import Description
from zoplan.physics.compiled.spec import KernelSpec

MESH_TASK = """
import mujoco, zoplan
assert zoplan.__file__.startswith({site!r})
model = mujoco.MjModel.from_xml_string('''<mujoco><option timestep=".01"/>
  <asset><mesh name="m" vertex="0 0 0 .2 0 0 0 .2 0 0 0 .2"/></asset>
  <worldbody><geom type="box" size="1 1 .1" pos="0 0 -.1"/>
    <body><joint name="z" type="slide"/><geom type="mesh" mesh="m"/></body></worldbody>
  <actuator><motor joint="z" ctrlrange="-1 1"/></actuator></mujoco>''')
task = zoplan.Task(model, lambda traj, params: {{"sunk": traj.qpos[..., 0].abs()}}, control_dt=0.02)
"""


def from_the_sdist(folder):
    run_python("-m", "build", "--no-isolation", "--outdir", folder, ROOT)
    with zipfile.ZipFile(wheel := next(folder.glob("*.whl"))) as content:
        assert {name.split("/")[0].split("-")[0] for name in content.namelist()} == {"zoplan"}
    return wheel


def from_git(folder):
    if not (ROOT / ".git").exists():
        pytest.skip("This is no git checkout.")
    return f"git+{ROOT.as_uri()}"


@pytest.mark.parametrize("source", [from_the_sdist, from_git])
def test_an_installed_copy_runs_elsewhere_without_a_home_to_write_in(source, tmp_path, monkeypatch):
    offline = [
        "--no-deps",
        "--no-index",
        "--no-build-isolation",
        "--target",
        site := tmp_path / "s",
    ]
    run_python("-m", "pip", "install", *offline, source(tmp_path))
    (home := tmp_path / "home").touch()  # not even root can write in a file
    (tmp_path / "mesh.py").write_text(MESH_TASK.format(site=str(site)))
    for name in [name for name in os.environ if name.startswith(("XDG_", "ZOPLAN_"))]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("HOME", str(home))
    monkeypatch.setenv("PYTHONPATH", str(site), prepend=os.pathsep)

    def run(*arguments):
        command = [sys.executable, "-m", "zoplan", "run", "--steps", "50", "--json", *arguments]
        summary = json.loads(subprocess.check_output(command, cwd=tmp_path))
        assert summary["backend"] == "compiled"
        return summary["return"]

    assert run("cheetah-run", "--report", "a.html") > 5
    assert -0.1 < run("mesh.py") < 0  # it rests on the box
    with serving("view", "mesh.py", folder=tmp_path) as (_, address):
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", address.port)) as page:
            page.request("GET", f"/?{address.query}")
            assert b"web_client.js" in page.getresponse().read()


@pytest.mark.parametrize("command", ["--help", "list"])
def test_the_quick_commands_import_nothing_heavy(command):
    program = """
import contextlib, sys
from zoplan.app.cli import main
with contextlib.suppress(SystemExit):
    main(sys.argv[1:])
assert not {"torch", "mujoco", "numpy", "scipy"} & set(sys.modules)
"""
    assert "run" in run_python("-c", program, command)


@pytest.mark.parametrize("name", ["cheetah-run", "quadruped-run"])
def test_the_kernel_compiles_for_aarch64(name):
    target = Target("aarch64-unknown-linux-gnu", "cortex-a76", "+neon", 4)
    model = Description(zoplan.load_task(name).model)
    code = compile_kernel(model, KernelSpec(frozenset({state_channel("qpos")})), target)[8:]
    assert code[:4] == b"\x7fELF" and struct.unpack_from("<H", code, 18) == (183,)
    assert len(code) > 10_000
