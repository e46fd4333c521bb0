"""Three packages, each of which imports only from those before it."""

import ast
import sys
from functools import cache
from graphlib import TopologicalSorter
from importlib.util import resolve_name

from helpers import PACKAGES, ROOT

FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path
    for package in PACKAGES
    for path in (ROOT / package).rglob("*.py")
}


@cache
def all_imports(module):
    """The modules that one imports, anywhere: inside functions and for type checking too."""
    names = set()
    for node in ast.walk(ast.parse(FILES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            home = resolve_name("." * node.level + (node.module or ""), module.rpartition(".")[0])
            names |= {f"{home}.{alias.name}" if f"{home}.{alias.name}" in FILES else home for alias in node.names}
    return names


def imports(module):
    """Those of them that are the project's own."""
    return {name if name in FILES else f"{name}.__init__" for name in all_imports(module) if name.startswith(PACKAGES)}


def level(module):
    return PACKAGES.index(module.split(".")[0])


def test_imports_point_one_way():
    steps = {(level(module), level(other)) for module in FILES for other in imports(module)}
    assert steps == {(0, 0), (1, 0), (1, 1), (2, 0), (2, 1), (2, 2)}


def test_the_papers_package_needs_no_library_for_reading_files():
    used = {name.split(".")[0] for module in FILES if level(module) == 0 for name in all_imports(module)}
    expected = {"oscar_lib", "numpy", "scipy", "numba", "tqdm", "matplotlib", "cycler", "sympy"}
    assert used - sys.stdlib_module_names == expected


def test_the_project_itself_uses_no_old_address():
    assert {other for module in FILES for other in imports(module)} <= set(FILES)


def test_the_readers_know_nothing_of_tests():
    used = {other for module in FILES if module.startswith("oscar_tool.readers") for other in imports(module)}
    outside = {other for other in used if not other.startswith("oscar_tool.readers")}
    assert outside and all(other.startswith("oscar_lib._") for other in outside)


def test_no_module_is_in_an_import_circle():
    graph = {module: imports(module) for module in FILES if not module.endswith("__init__")}
    order = list(TopologicalSorter(graph).static_order())  # raises at a circle
    assert order.index("oscar_tool.plots") < order.index("oscar_tool.analysis.report")
