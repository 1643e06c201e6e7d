"""Remove what no output depends on, and move the rest into the branches that need it."""

from collections import defaultdict
from collections.abc import Iterator

from zoplan.physics.compiled.codegen.memory import Array
from zoplan.physics.compiled.codegen.program import Block, Kind, Node, Program

_PINNED = frozenset({"load", "claim", "counter", "peek", "peek_lanes", "get", "call"})


def walk(block: Block) -> Iterator[Node]:
    """Yield every node in and below `block`, in program order."""
    for node in block.nodes:
        yield node
        if isinstance(node.detail, Block):
            yield from walk(node.detail)


def prune(program: Program) -> None:
    """Rewrite the program's blocks in place."""
    _sink(program.root, _live_nodes(program), {})
    _reverse(program.root)


def _live_nodes(program: Program) -> set[Node]:
    stores: dict[Array, list[Node]] = defaultdict(list)
    pending = []
    for node in walk(program.root):
        if node.op == "store":
            stores[node.detail].append(node)
        elif node.kind is Kind.NOTHING or node.op == "call":
            pending.append(node)
    live = set()
    while pending:
        node = pending.pop()
        if node not in live:
            live.add(node)
            pending.extend(arg for arg in node.args if isinstance(arg, Node))
            if node.op == "load":
                pending.extend(stores.pop(node.detail, ()))
    return live


def _sink(block: Block, live: set[Node], needed_in: dict[Node, list[Block]]) -> None:
    """Leaves each block's nodes last to first.

    `needed_in` maps a node to the path of the deepest block that holds all its uses so far.
    """
    here = block.path()
    nodes, block.nodes = block.nodes, []
    for node in reversed(nodes):
        if node not in live:
            continue
        if isinstance(node.detail, Block):
            _sink(node.detail, live, needed_in)
        path = here
        if _can_move(node):
            below = needed_in[node][len(here) :]
            enters_loops = any(inner.has_sections for inner in below)
            for inner in below:
                if inner.is_loop and not enters_loops:
                    break
                enters_loops = enters_loops and not inner.has_sections
                path = [*path, inner]
        node.block = path[-1]
        node.block.nodes.append(node)
        for arg in node.args:
            if isinstance(arg, Node) and (other := needed_in.setdefault(arg, path)) is not path:
                needed_in[arg] = [a for a, b in zip(path, other, strict=False) if a is b]


def _reverse(block: Block) -> None:
    block.nodes.reverse()
    for node in block.nodes:
        if isinstance(node.detail, Block):
            _reverse(node.detail)
    if block.has_sections:
        _sort_into_sections(block)


def _can_move(node: Node) -> bool:
    return node.kind is not Kind.NOTHING and node.op not in _PINNED


def _sort_into_sections(block: Block) -> None:
    """Move each value on to the first section that needs it. The sections count up to zero."""
    sections: dict[Node, int] = {}
    section = 0
    for node in reversed(block.nodes):
        if node.op == "section":
            section -= 1
        if not _can_move(node):
            sections[node] = section
        inner = walk(node.detail) if isinstance(node.detail, Block) else ()
        for arg in (arg for user in (node, *inner) for arg in user.args):
            if isinstance(arg, Node):
                sections[arg] = min(sections[node], sections.get(arg, 0))
    block.nodes.sort(key=sections.__getitem__)
