"""Plant faults in a copy of the core, one at a time, and count how many the tests notice.

A fault is one small change to a formula. Each kind gets an equal share of the sample, taken in the order of a seeded
hash, so an edit elsewhere leaves the sample as it was. A first run without faults finds the lines that each test
reaches; a fault then meets only the tests that reach its statement, quickest first, until one fails.
"""

import argparse
import ast
import copy
import hashlib
import json
import multiprocessing
import os
import shutil
import signal
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import coverage
import pytest

ROOT = Path(__file__).resolve().parent.parent
PACKAGES = ("oscar_lib", "oscar_methods", "oscar_tool")
CORE = """
    oscar_lib/stats/*.py oscar_lib/theory/*.py oscar_lib/sprt.py oscar_lib/laws.py oscar_lib/simulation.py
    oscar_lib/noise.py oscar_lib/physical.py oscar_methods/stats/*.py oscar_methods/planning/*.py
    oscar_methods/bounds.py oscar_methods/spectrum.py oscar_methods/lookalikes/*.py
    oscar_methods/imaging/visits.py oscar_tool/analysis/front.py
"""
TESTS = """
    balanced balanced_signal bounds filtered formulas front lookalikes noise performance physical pilot planning scan
    simulation spectrum statistics theory
"""
SYMMETRIC = {"min", "max", "minimum", "maximum", "hypot"}


class Fault(NamedTuple):
    """One expression of a file, and what it is changed to."""

    kind: str
    file: str
    statement: range  #: line numbers
    old: ast.expr
    new: ast.expr

    def __str__(self) -> str:
        return f"{self.file}:{self.old.lineno}  {ast.unparse(self.old)}  ->  {ast.unparse(self.new)}"

    def plant(self, root: Path) -> None:
        """Make the change in the copy of the project at `root`."""
        lines = (root / self.file).read_bytes().splitlines(keepends=True)
        old = self.old
        assert old.end_lineno is not None
        before = b"".join(lines[: old.lineno - 1]) + lines[old.lineno - 1][: old.col_offset]
        after = lines[old.end_lineno - 1][old.end_col_offset :] + b"".join(lines[old.end_lineno :])
        (root / self.file).write_bytes(before + f"({ast.unparse(self.new)})".encode() + after)


def changes(node: ast.AST, is_whole_value: bool) -> Iterator[tuple[str, ast.expr]]:
    """Each kind of fault that fits this expression, and what it becomes."""
    if isinstance(node, ast.BinOp):
        if isinstance(node.op, ast.Add | ast.Sub):
            yield "sign", ast.BinOp(node.left, ast.Sub() if isinstance(node.op, ast.Add) else ast.Add(), node.right)
            yield "dropped", node.left
        if isinstance(node.op, ast.Mult | ast.Div):
            yield (
                "inverse",
                ast.BinOp(node.left, ast.Div() if isinstance(node.op, ast.Mult) else ast.Mult(), node.right),
            )
        if is_whole_value:
            yield "doubled", ast.BinOp(ast.Constant(2), ast.Mult(), node)
    if isinstance(node, ast.Call) and ast.unparse(node.func).split(".")[-1] not in SYMMETRIC:
        for k in range(len(node.args) - 1):
            if all(isinstance(argument, ast.Name | ast.Attribute) for argument in node.args[k : k + 2]):
                swapped = copy.deepcopy(node)
                swapped.args[k : k + 2] = swapped.args[k + 1], swapped.args[k]
                yield "swapped", swapped


def faults_in(file: str, node: ast.AST, statement: range = range(0), is_whole_value: bool = False) -> Iterator[Fault]:
    """In the bodies of functions, leaving out messages and type annotations."""
    if isinstance(node, ast.Raise | ast.JoinedStr) or getattr(node, "name", "") in ("__str__", "__repr__"):
        return
    if isinstance(node, ast.FunctionDef) or (statement and isinstance(node, ast.stmt)):
        statement = range(node.lineno, (node.end_lineno or node.lineno) + 1)
    if statement and isinstance(node, ast.expr):
        yield from (Fault(kind, file, statement, node, new) for kind, new in changes(node, is_whole_value))
    holds_values = isinstance(node, ast.Return | ast.Assign | ast.keyword)
    for child in node.body if isinstance(node, ast.FunctionDef) else ast.iter_child_nodes(node):
        yield from faults_in(file, child, statement, holds_values or (is_whole_value and isinstance(node, ast.Tuple)))


def sample(root: Path, each: int, seed: int) -> list[Fault]:
    """`each` faults of every kind, with the kinds taking turns."""
    files = [path.relative_to(root).as_posix() for pattern in CORE.split() for path in sorted(root.glob(pattern))]
    faults = [fault for file in files for fault in faults_in(file, ast.parse((root / file).read_bytes()))]

    def order(fault: Fault) -> bytes:
        line = (root / fault.file).read_bytes().splitlines()[fault.old.lineno - 1]
        return hashlib.sha256(f"{seed} {fault.file} {ast.unparse(fault.new)}".encode() + line).digest()

    faults.sort(key=order)
    kinds = sorted({fault.kind for fault in faults})
    print(f"{each * len(kinds)} of {len(faults)} possible faults")
    by_kind = [[fault for fault in faults if fault.kind == kind][:each] for kind in kinds]
    return [fault for row in zip(*by_kind, strict=True) for fault in row]


class Survey:
    """A pytest plugin that notes the processor time of each test, and the lines that it reaches."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}
        self.coverage = coverage.Coverage(data_file=None, include=[f"{name}/*" for name in PACKAGES])

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_protocol(self, item: pytest.Item) -> Any:
        self.coverage.switch_context(item.nodeid)
        start = time.process_time()
        result = yield
        self.seconds[item.nodeid] = time.process_time() - start
        return result


class Trial:
    """A pytest plugin that runs the chosen tests, quickest first, and ends the process if one hangs."""

    def __init__(self, seconds: dict[str, float]) -> None:
        self.seconds = seconds
        self.verdict = "SURVIVED"

    def pytest_collection_modifyitems(self, items: list[pytest.Item]) -> None:
        items[:] = sorted((item for item in items if item.nodeid in self.seconds), key=lambda i: self.seconds[i.nodeid])

    def pytest_runtest_setup(self, item: pytest.Item) -> None:
        signal.setitimer(signal.ITIMER_VIRTUAL, 30 + 5 * self.seconds[item.nodeid])  # with time to compile

    def pytest_exception_interact(self, node: pytest.Item, call: pytest.CallInfo) -> None:
        self.verdict = f"caught by {node.name}: {call.excinfo and call.excinfo.typename}"


def survey(files: list[str]) -> dict[str, Any]:
    """Run the test files without a fault. Gives the time of each test, and the tests that reach each line."""
    plugin = Survey()
    with plugin.coverage.collect():
        if pytest.main(["-x", *files], [plugin]):
            raise SystemExit("the tests fail without any fault")
    data = plugin.coverage.get_data()
    root = Path.cwd()
    reached = {Path(file).relative_to(root).as_posix(): data.contexts_by_lineno(file) for file in data.measured_files()}
    return {"seconds": plugin.seconds, "reached": reached}


def trial(seconds: dict[str, float]) -> str:
    """Run the tests named in `seconds`, and say which one failed first, if any did."""
    plugin = Trial(seconds)
    pytest.main(["-x", "--tb=no", *sorted({test.split("::")[0] for test in seconds})], [plugin])
    return plugin.verdict


def _work(folder: Path, job: Callable[[Any], Any], argument: Any) -> None:
    os.chdir(folder)
    sys.path.insert(0, str(folder))
    with open("log.txt", "w") as sys.stdout:
        Path("answer.json").write_text(json.dumps(job(argument)))


def apart(folder: Path, job: Callable[[Any], Any], argument: Any) -> Any:
    """The job's answer, from a process of its own that imports the copy in `folder`; None if that process died."""
    process = multiprocessing.get_context("forkserver").Process(target=_work, args=(folder, job, argument))
    process.start()
    process.join()
    return None if process.exitcode else json.loads((folder / "answer.json").read_text())


def tests_for(fault: Fault, found: dict[str, Any]) -> dict[str, float]:
    """The tests that reach the faulty statement, or else its file, with their times."""
    # Coverage cannot see into compiled code, so a file of kernels is tested wherever its caller is.
    caller = fault.file.replace("_kernels.py", ".py")
    lines = found["reached"].get(caller, {})
    direct = {test for line in fault.statement for test in lines.get(str(line), ()) if caller == fault.file}
    chosen = direct - {""} or {test for tests in lines.values() for test in tests}
    return {test: seconds for test, seconds in found["seconds"].items() if test in chosen}


def copy_project(source: Path, target: Path) -> Path:
    for name in (*PACKAGES, "tests"):
        shutil.copytree(source / name, target / name)
    for name in ("conftest.py", "pyproject.toml"):
        shutil.copy2(source / name, target / name)
    for name in ("docs", "figures", "benchmarks"):
        (target / name).symlink_to(ROOT / name)
    return target


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--each", type=int, default=9, help="faults of each of the five kinds")
    parser.add_argument("--only", type=int, nargs="+", help="plant only the faults with these numbers")
    parser.add_argument("--tests", nargs="+", default=TESTS.split(), help="names of test files, such as theory")
    options = parser.parse_args()
    os.environ["OMP_NUM_THREADS"] = "1"
    multiprocessing.set_forkserver_preload(["pytest", "coverage", "numba", "scipy.stats", "scipy.signal"])
    with tempfile.TemporaryDirectory() as name:
        clean = copy_project(ROOT, Path(name, "clean"))
        verdicts = []
        Path(name, "shared").symlink_to(ROOT.parent / "shared")
        found = apart(clean, survey, [f"tests/test_{test}.py" for test in options.tests])
        if found is None:
            raise SystemExit((clean / "log.txt").read_text())
        for number, fault in enumerate(sample(clean, options.each, options.seed), 1):
            if options.only and number not in options.only:
                continue
            faulty = copy_project(clean, Path(name, str(number)))
            fault.plant(faulty)
            if tests := tests_for(fault, found):
                verdicts.append(apart(faulty, trial, tests) or "caught by a hang or a crash")
            else:
                verdicts.append("SURVIVED")
            print(f"{number:>2} {fault}\n   {verdicts[-1]}", flush=True)
            shutil.rmtree(faulty)
    print(f"{len(verdicts) - verdicts.count('SURVIVED')} of {len(verdicts)} caught")


if __name__ == "__main__":
    main()
