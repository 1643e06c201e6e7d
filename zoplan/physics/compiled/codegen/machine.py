"""Turn LLVM IR into machine code for a CPU, and load it."""

import functools
import os
from dataclasses import dataclass

import llvmlite.binding as llvm

LANES_VARIABLE = "ZOPLAN_LANES"


@dataclass(frozen=True)
class Target:
    """The CPU to compile for, the samples in one of its vectors, and LLVM's level of effort."""

    triple: str
    cpu: str
    features: str
    lanes: int
    llvm_version: tuple[int, ...] = llvm.llvm_version_info
    optimisation: int = 2

    @property
    def is_windows(self) -> bool:
        """Whether the code follows Windows' conventions."""
        return "-windows" in self.triple


def host_target() -> Target:
    """Describe this CPU at its full width, or at the width that `ZOPLAN_LANES` asks for."""
    return _host_target(os.environ.get(LANES_VARIABLE, ""))


@functools.cache
def _host_target(requested: str) -> Target:
    features = llvm.get_host_cpu_features()
    widest = 16 if features.get("avx512f") else 8 if features.get("avx") else 4
    choices = [str(lanes) for lanes in (4, 8, 16) if lanes <= widest]
    if requested and requested not in choices:
        raise ValueError(f"{LANES_VARIABLE} is {requested!r}; this CPU allows {', '.join(choices)}")
    lanes = int(requested or widest)
    cpu = llvm.get_host_cpu_name()
    if lanes < widest == 16:
        # Give up AVX-512's extra registers and masks too, to behave like a real AVX2 machine.
        return Target(llvm.get_process_triple(), "skylake", "", lanes)
    return Target(llvm.get_process_triple(), cpu, features.flatten(), lanes)


def _target_machine(target: Target) -> llvm.TargetMachine:
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    triple = target.triple
    if target.is_windows and triple.startswith("x86"):
        # llvmlite can load only ELF there, and asks for it only with its default code model.
        triple += "-elf"
    return llvm.Target.from_triple(triple).create_target_machine(
        cpu=target.cpu,
        features=target.features,
        opt=target.optimisation,
        reloc="pic",
        codemodel="small",
        jit=True,
    )


def assemble(text: str, target: Target, has_branches: bool = False) -> bytes:
    """Return the object file for a module of LLVM IR.

    Scalar code that `has_branches` at every turn gains from all of LLVM's usual passes.
    """
    machine = _target_machine(target)
    module = _optimised(text, machine)
    if has_branches:
        options = llvm.create_pipeline_tuning_options(speed_level=2)
        options.loop_unrolling = options.loop_vectorization = options.slp_vectorization = False
        builder = llvm.create_pass_builder(machine, options)
        builder.getModulePassManager().run(module, builder)
    return bytes(machine.emit_object(module))


def assembly_text(text: str, target: Target) -> str:
    """Return the same code as `assemble`, for people to read."""
    machine = _target_machine(target)
    return str(machine.emit_assembly(_optimised(text, machine)))


def _optimised(text: str, machine: llvm.TargetMachine) -> llvm.ModuleRef:
    module = llvm.parse_assembly(text, llvm.create_context())
    module.triple = machine.triple
    module.data_layout = str(machine.target_data)
    module.verify()
    # Tracing has done the work of the usual optimisation passes, which would only take time.
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_simplify_cfg_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
    return module


class Module:
    """Loaded machine code, which stays in memory for as long as this object."""

    def __init__(self, object_code: bytes, target: Target) -> None:
        # llvmlite's own memory manager keeps code and constants in one piece. LLVM's may put them
        # more than 2 GB apart, and then aborts the process.
        empty, machine = llvm.parse_assembly(""), _target_machine(target)
        self._engine = llvm.create_mcjit_compiler(empty, machine, use_lmm=True)
        self._object_code = object_code  # LLVM reads it in place
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(object_code))
        self._engine.finalize_object()

    def address(self, function: str) -> int:
        """Return the address at which a function starts."""
        return int(self._engine.get_function_address(function))
