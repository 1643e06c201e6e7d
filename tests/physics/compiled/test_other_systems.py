"""Kernels for other processors and systems, which are compiled here and not run."""

import shutil
import struct
import subprocess

import pytest

import zoplan
from zoplan.physics.batch.channels import state_channel
from zoplan.physics.compiled.codegen.machine import Target
from zoplan.physics.compiled.kernel import compile_kernel
from zoplan.physics.compiled.model.description import Description
from zoplan.physics.compiled.spec import KernelSpec

ELF = b"\x7fELF"
MACH_O = b"\xcf\xfa\xed\xfe"
ARM_COFF = b"\x64\xaa"


def object_code(task, target):
    model = Description(zoplan.load_task(task).model)
    return compile_kernel(model, KernelSpec(frozenset({state_channel("qpos")})), target)[8:]


def test_a_large_kernel_compiles_for_aarch64():
    code = object_code("quadruped-run", Target("aarch64-unknown-linux-gnu", "cortex-a76", "", 4))
    assert code.startswith(ELF) and struct.unpack_from("<H", code, 18) == (183,)
    assert len(code) > 10_000


# The cheetah's frame is larger than a page, so on Windows it must call the system's stack probe.
@pytest.mark.skipif(not shutil.which("llvm-nm"), reason="llvm-nm is not installed.")
@pytest.mark.parametrize(
    ("triple", "cpu", "lanes", "magic", "needed"),
    [
        ("x86_64-pc-windows-msvc", "skylake", 8, ELF, ["__chkstk"]),
        ("aarch64-pc-windows-msvc", "cortex-a76", 4, ARM_COFF, ["__chkstk"]),
        ("x86_64-apple-darwin", "skylake", 8, MACH_O, []),
        ("arm64-apple-darwin", "apple-m1", 4, MACH_O, []),
        ("aarch64-unknown-linux-gnu", "cortex-a76", 4, ELF, []),
    ],
    ids=["windows-x86", "windows-arm", "macos-x86", "macos-arm", "linux-arm"],
)
def test_a_kernel_needs_only_symbols_of_its_system(triple, cpu, lanes, magic, needed, tmp_path):
    code = object_code("cheetah-run", Target(triple, cpu, "", lanes))
    assert code.startswith(magic)
    (file := tmp_path / "kernel.o").write_bytes(code)
    command = ["llvm-nm", "--undefined-only", "--just-symbol-name", file]
    assert subprocess.check_output(command, text=True).split() == needed
