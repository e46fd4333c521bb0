"""The library has two wings: the paper's core, and the recording tool that is built on it."""

import ast
from graphlib import TopologicalSorter
from importlib.util import resolve_name

from helpers import ROOT

TOOL = ("readers", "analysis", "synthetic", "options", "cli", "__main__")
FILES = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in (ROOT / "oscar_lib").rglob("*.py")}


def imports(module):
    """The library's modules that one imports, anywhere: inside functions and for type checking too."""
    names = set()
    for node in ast.walk(ast.parse(FILES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            home = resolve_name("." * node.level + (node.module or ""), module.rpartition(".")[0])
            names |= {f"{home}.{alias.name}" if f"{home}.{alias.name}" in FILES else home for alias in node.names}
    return {name if name in FILES else f"{name}.__init__" for name in names if name.startswith("oscar_lib")}


def wing(module):
    return module.split(".")[1]


def test_the_core_imports_nothing_from_the_recording_tool():
    core = [module for module in FILES if wing(module) not in (*TOOL, "__init__")]
    assert "oscar_lib.sprt" in imports("oscar_lib.plots") and "oscar_lib.plots" in core
    assert not [(module, other) for module in core for other in imports(module) if wing(other) in (*TOOL, "__init__")]


def test_the_readers_know_nothing_of_tests():
    used = {wing(other) for module in FILES if wing(module) == "readers" for other in imports(module)}
    assert "readers" in used and all(name == "readers" or name.startswith("_") for name in used)


def test_the_recording_tool_is_in_no_import_circle():
    graph = {module: imports(module) for module in FILES if wing(module) in (*TOOL, "plots")}
    order = list(TopologicalSorter(graph).static_order())  # raises at a circle
    assert order.index("oscar_lib.plots") < order.index("oscar_tool.analysis.report")
