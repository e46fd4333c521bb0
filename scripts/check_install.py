"""Install a wheel, and the last commit by its git URL, into clean environments, and use each as a newcomer would."""

import json
import os
import re
import subprocess
import sys
import tempfile
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
PACKAGES = ("oscar_lib", "oscar_methods", "oscar_tool")

#: A real cantilever's motion, without a spin. The file does not hold its sample rate.
REAL_RECORD = "../shared/recordings/JAM_9p90__copy.h5"
REAL_OPTIONS = ("--channel", "s", "--stage", "cantilever", "--rate", 1.15e6, "--t-skip", 0.0005, "--snr", 2)

OLD_IMPORTS = """
import oscar_methods, oscar_tool
from oscar_lib import Balanced, detect
from oscar_lib.stats.telegraph import Telegraph
print(Balanced is oscar_methods.Balanced and Telegraph is oscar_methods.Telegraph and detect is oscar_tool.detect)
"""


def run(*command: object, cwd: Path, status: int = 0) -> str:
    """Run a command that must exit with `status`. Return its output, or its complaint if it is meant to fail."""
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    result = subprocess.run([*map(str, command)], cwd=cwd, env=environment, capture_output=True, text=True)
    if result.returncode != status:
        raise SystemExit(f"{command} exited with {result.returncode}:\n{result.stdout}{result.stderr}")
    return result.stderr if status else result.stdout


def use(source: str, folder: Path) -> None:
    """Install `source` into a new environment in `folder`, and stop with a list of the checks if any fails."""
    folder.mkdir()
    run(sys.executable, "-m", "venv", "env", cwd=folder)

    def python(*arguments: object) -> str:
        return run(folder / "env/bin/python", *arguments, cwd=folder)

    def oscar(*arguments: object, status: int = 0) -> str:
        return run(folder / "env/bin/oscar", *arguments, cwd=folder, status=status)

    python("-m", "pip", "install", "--no-compile", "--constraint", ROOT / "requirements.txt", source)
    oscar("generate", "spin.csv", "--snr", 1, "--seed", 1)
    detect = ("detect", "spin.csv", "--snr", 0.5)
    example = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.S)[0]
    checks = {
        "import": all(folder.name in python("-c", f"import {name}; print({name}.__file__)") for name in PACKAGES),
        "old imports": python("-c", OLD_IMPORTS) == "True\n",
        "python -m oscar_lib": python("-m", "oscar_lib", "--version") == oscar("--version"),
        "detect": json.loads(oscar(*detect, "--json"))["decision"] == "H1",
        "plan": json.loads(oscar("plan", "--snr", 1, "--json"))["fixed_n"] == 72,
        "README example": "H1" in python("-c", example),
        "missing extra": 'pip install ".[plot]"' in oscar(*detect, "--plot", "a.png", status=2),
    }
    if (ROOT / REAL_RECORD).exists():
        report = json.loads(oscar("detect", ROOT / REAL_RECORD, *REAL_OPTIONS, "--json"))
        checks["detect on a real record"] = report["decision"] == "H0"
    else:
        print(f"{folder.name}: skipped detect on a real record, as {REAL_RECORD} is not beside this checkout")
    if not all(checks.values()):
        raise SystemExit(f"{folder.name}: {checks}")
    print(f"{folder.name}: {', '.join(checks)} ok")


def git_url(root: Path) -> str | None:
    """The address from which pip installs the last commit, or None if the clone is shallow.

    pip asks git for a partial clone. Made from a shallow repository, that starts ``git fetch`` recursively without end.
    """
    is_whole = run("git", "rev-parse", "--is-shallow-repository", cwd=root).strip() == "false"
    return f"git+{root.as_uri()}" if is_whole else None


def main() -> None:
    with tempfile.TemporaryDirectory() as name, ThreadPoolExecutor(2) as pool:
        folder = Path(name)
        run(sys.executable, "-m", "pip", "wheel", "--no-deps", ROOT, cwd=folder)
        (wheel,) = folder.glob("*.whl")
        with zipfile.ZipFile(wheel) as archive:
            for package in PACKAGES:
                if f"{package}/py.typed" not in archive.namelist():
                    raise SystemExit(f"the wheel lacks {package}, or does not mark it as typed")
        sources = {folder / "from-wheel": str(wheel)}
        if url := git_url(ROOT):
            sources[folder / "from-git"] = url
        else:
            print("from-git: skipped, as this clone is shallow; 'git fetch --unshallow' completes it")
        list(pool.map(use, sources.values(), sources))


if __name__ == "__main__":
    main()
