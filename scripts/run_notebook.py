"""Run one notebook under papermill, and publish its outputs only if all of it succeeds.

Without --out, the notebook is updated in place and its figures go to figures/.
"""

import argparse
import ast
import difflib
import json
import logging
import os
import shlex
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from oscar_lib._files import atomic

ROOT = Path(__file__).resolve().parent.parent


def defaults(notebook: Path) -> dict[str, Any]:
    """The values in the notebook's parameters cell."""
    cells = json.loads(notebook.read_text(encoding="utf-8"))["cells"]
    cell = next(cell for cell in cells if "parameters" in cell["metadata"].get("tags", []))
    lines = [line for line in ast.parse("".join(cell["source"])).body if isinstance(line, ast.Assign)]
    return {ast.unparse(line.targets[0]): ast.literal_eval(line.value) for line in lines}


def _fits(value: Any, default: Any) -> bool:
    """Whether a value is of the same kind as a parameter's default. A whole number may stand for a float."""
    if isinstance(default, list):
        return isinstance(value, list) and bool(value) and all(_fits(item, default[0]) for item in value)
    return default is None or type(value) is type(default) or (type(default), type(value)) == (float, int)


def parse_parameters(text: str, known: dict[str, Any]) -> dict[str, Any]:
    """name=value words, checked here because papermill only warns of a wrong name."""
    parameters = {}
    for word in shlex.split(text):
        name, _, raw = word.partition("=")
        if name not in known or name == "output_dir":
            names = [key for key in known if key != "output_dir"]
            hint = "".join(f"did you mean {near}? " for near in difflib.get_close_matches(name, names, 1))
            raise ValueError(
                f"no parameter {name!r}: {hint}This notebook takes {', '.join(names)}; OUT sets the folder"
            )
        try:
            value: Any = raw if isinstance(known[name], str) else ast.literal_eval(raw)
        except (ValueError, SyntaxError):
            value = raw
        if isinstance(known[name], list):
            value = list(value) if isinstance(value, list | tuple) else [value]
        if not _fits(value, known[name]) or (name.endswith("trials") and value < 2):
            raise ValueError(f"{name}={raw} is not valid: expected a value like {known[name]!r}")
        parameters[name] = value
    return parameters


def tidy(notebook: Any, parameters: dict[str, Any] | None) -> None:
    """Drop whatever differs from run to run. `parameters` are written in, unless they are None."""
    for cell in list(notebook.cells):
        tags = cell.metadata.get("tags", [])
        cell.metadata = {"tags": tags} if tags else {}
        if "injected-parameters" in tags:
            cell.id = "injected"
            cell.source = "\n".join(f"{k} = {v!r}" for k, v in (parameters or {}).items())
            if parameters is None:
                notebook.cells.remove(cell)
    for count, cell in enumerate((cell for cell in notebook.cells if cell.cell_type == "code"), 1):
        outputs: list[Any] = []
        for output in cell.outputs:
            output.get("data", {}).pop("application/vnd.jupyter.widget-view+json", None)
            if "execution_count" in output:
                output.execution_count = count
            if outputs and output.output_type == "stream" and outputs[-1].get("name") == output.name:
                outputs[-1].text += output.text
            else:
                outputs.append(output)
        cell.outputs = outputs
        cell.execution_count = count
    kernel = {"display_name": "Python 3", "language": "python", "name": "python3"}
    notebook.metadata = {"kernelspec": kernel, "language_info": {"name": "python"}}


def _publish(content: bytes, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    with atomic(target) as draft:
        draft.write_bytes(content)


def run(name: str, params: str = "", out: Path | None = None) -> None:
    """Run notebook `name` with the name=value words in `params`, and publish what it makes in `out` or in place."""
    source = ROOT / "notebooks" / f"{Path(name).stem}.ipynb"
    if not source.is_file():
        choices = ", ".join(sorted(path.stem for path in source.parent.glob("*.ipynb")))
        raise ValueError(f"no notebook {name!r}; NOTEBOOK is one of {choices}")
    if out and out.resolve() in (ROOT / "figures", source.parent):
        raise ValueError(f"{out} holds the committed results: choose another folder")
    parameters = parse_parameters(params, defaults(source))
    # Matplotlib announces its first font scan, which would end up among the notebook's outputs.
    import matplotlib.font_manager  # noqa: F401
    import nbformat
    import papermill

    os.environ.update(TQDM_DISABLE="1", OMP_NUM_THREADS="1", JUPYTER_PREFER_ENV_PATH="1")
    with tempfile.TemporaryDirectory() as staging:
        try:
            notebook = papermill.execute_notebook(
                source,
                None,
                parameters | {"output_dir": staging},
                kernel_name="python3",
                progress_bar=False,
                extra_arguments=["--IPKernelApp.log_level=CRITICAL"],
            )
        except papermill.PapermillExecutionError as error:
            raise ValueError(f"failed in cell {error.exec_count}: {error.ename}: {error.evalue}") from None
        tidy(notebook, parameters | {"output_dir": str(out)} if out else None)
        for made in sorted(Path(staging).iterdir()):
            _publish(made.read_bytes(), (out or ROOT / "figures") / made.name)
    _publish((nbformat.writes(notebook) + "\n").encode(), out / source.name if out else source)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebook")
    parser.add_argument("--params", default="", help='such as "trials=500 seed=2"')
    parser.add_argument("--out", type=Path, help="folder for the figures and the executed copy")
    options = parser.parse_args()
    start = time.monotonic()
    if options.params and not options.out:
        parser.error("--params needs --out")
    logging.disable(logging.CRITICAL)
    # nbformat's validator would spend a second loading this optional grammar of web addresses, and not use it.
    sys.modules["rfc3987_syntax"] = None  # type: ignore[assignment]
    try:
        run(options.notebook, options.params, options.out)
    except (ValueError, OSError) as error:
        print(f"{options.notebook}: {error}", file=sys.stderr)
        return 2
    print(f"{options.notebook} -> {options.out or 'figures'}/ ({time.monotonic() - start:.0f} s)")
    return 0


if __name__ == "__main__":
    sys.exit(main())
