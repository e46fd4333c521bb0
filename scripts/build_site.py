"""Build build/site from the stored notebooks, the docs and the docstrings. Any warning is an error.

The pages are gathered in the layout of the repository, so the links between them work in both places.
"""

import csv
import inspect
import json
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from types import ModuleType

import jinja2

import oscar_lib
import oscar_methods
import oscar_tool
from oscar_lib.stats.base import Statistic

ROOT = Path(__file__).resolve().parent.parent
PACKAGES = (oscar_lib, oscar_methods, oscar_tool)
LONG_CELL = 8  # lines of code above which a cell starts folded


def rows(root: Path, name: str, **where: object) -> list[dict[str, str]]:
    """The rows of figures/`name`.csv that match."""
    with (root / "figures" / f"{name}.csv").open(encoding="utf-8") as file:
        return [row for row in csv.DictReader(file) if all(row[key] == str(value) for key, value in where.items())]


def values(root: Path, name: str, column: str, **where: object) -> list[float]:
    """One column of the rows that match, as numbers. There must be at least one."""
    if not (found := rows(root, name, **where)):
        raise ValueError(f"figures/{name}.csv has no row with {where}")
    return [float(row[column]) for row in found]


def manual(root: Path) -> list[str]:
    """The docs, in the order of the README's last links to them; any others follow."""
    readme = (root / "README.md").read_text(encoding="utf-8")
    pages = sorted(f"docs/{path.name}" for path in (root / "docs").glob("*.md"))
    return sorted(pages, key=lambda page: (page not in readme, readme.rfind(page)))


def returned_by(objects: list[object]) -> list[type]:
    """The library's classes that these functions, or these classes' public methods, return."""
    methods = [member for item in objects for name, member in vars(item).items() if not name.startswith("_")]
    functions = filter(inspect.isfunction, [*objects, *methods])
    hints = [(function.__annotations__.get("return", ""), function.__globals__) for function in functions]
    kinds = dict.fromkeys(names.get(hint, hint) for hint, names in hints)  # a hint in quotes is looked up
    return [kind for kind in kinds if inspect.isclass(kind) and kind.__module__.startswith("oscar_")]


def top_level(package: ModuleType) -> dict[str, object]:
    """A package's public names, by their full address."""
    return {f"{package.__name__}.{name}": getattr(package, name) for name in dir(package) if not name.startswith("_")}


def api() -> dict[str, dict[str, object]]:
    """For each package, the first line of its docstring and the names to document, by kind."""
    public = [item for package in PACKAGES for item in top_level(package).values()]
    results = [f"{kind.__module__}.{kind.__name__}" for kind in returned_by(public) if kind not in (*public, Statistic)]
    sections: dict[str, dict[str, object]] = {}
    for package in PACKAGES:
        names = top_level(package)
        sections[package.__name__] = {
            "summary": str(package.__doc__).splitlines()[0],
            "classes": [name for name, item in names.items() if inspect.isclass(item)],
            "functions": [name for name, item in names.items() if not inspect.isclass(item)],
            "results": [name for name in results if name.startswith(f"{package.__name__}.")],
        }
    return sections


def fold_long_cells(path: Path) -> None:
    """Tag a notebook's long code cells so that the site shows them folded."""
    notebook = json.loads(path.read_text(encoding="utf-8"))
    for cell in notebook["cells"]:
        tags = cell["metadata"].setdefault("tags", [])
        if cell["cell_type"] == "code" and len(cell["source"]) > LONG_CELL and "parameters" not in tags:
            tags.append("hide-input")
    path.write_text(json.dumps(notebook), encoding="utf-8")


def gather(root: Path, source: Path) -> None:
    """Copy the pages into `source`, and fill in the templates of docs/site with the committed numbers."""
    for folder in ("docs", "notebooks", "figures"):
        shutil.copytree(root / folder, source / folder, ignore=shutil.ignore_patterns("site", "build", ".*"))
    for path in [*root.glob("*.md"), root / "CITATION.cff", root / "LICENSE"]:
        shutil.copy(path, source)
    for path in (source / "notebooks").glob("*.ipynb"):
        fold_long_cells(path)
    names = {"rows": partial(rows, root), "values": partial(values, root), "manual": manual(root), "api": api()}
    names["top_pages"] = sorted(path.name for path in root.glob("*.md") if path.name != "README.md")
    for path in (root / "docs/site").glob("*.jinja"):
        template = jinja2.Template(path.read_text(encoding="utf-8"), undefined=jinja2.StrictUndefined)
        (source / path.stem).write_text(template.render(names), encoding="utf-8")


def main() -> int:
    target = ROOT / "build/site"
    target.parent.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=target.parent) as name:
        source, draft, cache = (Path(name, part) for part in ("source", "html", "doctrees"))
        gather(ROOT, source)
        options = ["--quiet", "--fail-on-warning", "--conf-dir", ROOT / "docs/site", "--doctree-dir", cache]
        if subprocess.run([sys.executable, "-m", "sphinx", *map(str, options), source, draft]).returncode:
            return 1
        shutil.rmtree(target, ignore_errors=True)
        draft.rename(target)
    print("The site is in build/site: open index.html")
    return 0


if __name__ == "__main__":
    sys.exit(main())
