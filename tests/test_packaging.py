import json
import os
import struct
import subprocess
import sys
import zipfile

import pytest

import zoplan
from tests.test_package import ROOT, run_python
from zoplan.physics.channels import state_channel
from zoplan.physics.compiled.codegen.machine import Target
from zoplan.physics.compiled.kernel import compile_kernel
from zoplan.physics.compiled.model.description import Description


def test_the_wheel_of_the_sdist_runs_elsewhere_without_a_home_to_write_in(tmp_path):
    run_python("-m", "build", "--no-isolation", "--outdir", tmp_path, ROOT)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert {name.split("/")[0].split("-")[0] for name in wheel.namelist()} == {"zoplan"}
        wheel.extractall(site := tmp_path / "site")
    (home := tmp_path / "home").touch()  # not even root can write in a file
    variables = {n: v for n, v in os.environ.items() if not n.startswith(("XDG_", "ZOPLAN_"))}
    program = (
        f"import zoplan; assert zoplan.__file__.startswith({str(site)!r}); import zoplan.__main__"
    )
    arguments = ["run", "cheetah-run", "--steps", "50", "--json", "--report", "a.html"]
    output = subprocess.check_output(
        [sys.executable, "-c", program, *arguments],
        cwd=tmp_path,
        env=variables | {"HOME": str(home), "PYTHONPATH": str(site)},
    )
    summary = json.loads(output)
    assert summary["backend"] == "compiled" and summary["return"] > 5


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
    code = compile_kernel(model, [state_channel("qpos")], target)[8:]
    assert code[:4] == b"\x7fELF" and struct.unpack_from("<H", code, 18) == (183,)
    assert len(code) > 10_000
