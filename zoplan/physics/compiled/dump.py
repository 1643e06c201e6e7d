"""Writes each kernel's trace, LLVM IR and assembly into the folder that `ZOPLAN_DUMP` names."""

import hashlib
import os
from collections.abc import Iterator
from pathlib import Path

from zoplan.physics.compiled.codegen.machine import Target, assembly_text
from zoplan.physics.compiled.codegen.memory import Array
from zoplan.physics.compiled.codegen.program import Block, Kind, Node, Program
from zoplan.physics.compiled.spec import KernelSpec

DUMP_VARIABLE = "ZOPLAN_DUMP"


def dump_folder() -> Path | None:
    """Return the folder for dumps, if they are switched on."""
    chosen = os.environ.get(DUMP_VARIABLE)
    return Path(chosen).expanduser() if chosen else None


def dump_kernel(digest: str, spec: KernelSpec, program: Program, ir: str, target: Target) -> None:
    """Write NAME.trace, NAME.ll and NAME.s, if dumps are switched on.

    The name follows from the model's `digest` and from the spec, so two commits give the same one.
    """
    folder = dump_folder()
    if folder is None:
        return
    name = hashlib.sha256((digest + spec.text()).encode()).hexdigest()[:12]
    trace = "\n".join([f"# {spec.text()}", *_lines(program.root, 0, {}), ""])
    texts = {"trace": trace, "ll": ir, "s": assembly_text(ir, target)}
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for suffix, text in texts.items():
            (folder / f"{name}.{suffix}").write_text(text, "utf-8")
    except OSError as error:
        raise OSError(f"{DUMP_VARIABLE} must name a folder that can be written: {error}") from None


def _lines(block: Block, depth: int, arrays: dict[Array, int]) -> Iterator[str]:
    """Yield a line for each node. Values have the numbers that they have in the IR."""
    for node in block.nodes:
        words = [node.op, *(f"v{a.number}" if isinstance(a, Node) else str(a) for a in node.args)]
        if isinstance(node.detail, Array):
            words.append(f"in array{arrays.setdefault(node.detail, len(arrays))}")
        elif node.detail is not None and not isinstance(node.detail, Block):
            words.append(str(node.detail))
        result = "" if node.kind is Kind.NOTHING else f"v{node.number}: {node.kind.name.lower()} = "
        yield "  " * depth + result + " ".join(words)
        if isinstance(node.detail, Block):
            yield from _lines(node.detail, depth + 1, arrays)
