"""The shape of the source: no import circle, and real types."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import jaxsel

ROOT = Path(jaxsel.__file__).parent
MODULES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): tree
    for path in ROOT.rglob("*.py")
    for tree in [ast.parse(path.read_text(encoding="utf-8"))]
}


def imports(tree):
    """Wherever they stand: at the top, in a function, or under TYPE_CHECKING."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            names = [f"{node.module}.{alias.name}" for alias in node.names]
            yield from (name if name in MODULES else node.module for name in names)


def test_no_module_imports_itself_through_others():
    graph = {name: set(imports(tree)) & MODULES.keys() for name, tree in MODULES.items()}
    assert len(list(TopologicalSorter(graph).static_order())) == len(MODULES)


def test_under_three_parameters_in_a_hundred_are_any():
    parameters = [
        node
        for tree in MODULES.values()
        for node in ast.walk(tree)
        if isinstance(node, ast.arg) and node.annotation
    ]
    loose = [p for p in parameters if "Any" in {getattr(n, "id", "") for n in ast.walk(p)}]
    assert len(loose) < 0.03 * len(parameters), f"{len(loose)} of {len(parameters)}"
