"""Install the oldest version of each dependency that pyproject.toml allows, and run the library's tests on them.

Arguments go to pytest.
"""

import os
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
FOR_TESTS = ("ipywidgets", "pytest", "pyyaml", "sympy")
#: The tests of the notebooks and the site, in which an installed library has no part.
LEFT_OUT = ("test_compendium.py", "test_site.py", "test_tables.py")


def oldest() -> list[str]:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = project["optional-dependencies"]
    needs = [*project["dependencies"], *extras["plot"], *extras["cluster"]]
    if unbounded := [need for need in needs if ">=" not in need]:
        raise SystemExit(f"no lower bound: {unbounded}")
    return [need.replace(">=", "==") for need in needs]


def main() -> int:
    options = [*(f"--ignore=tests/{name}" for name in LEFT_OUT), "--disable-warnings", *sys.argv[1:]]
    with tempfile.TemporaryDirectory() as folder:
        python = str(Path(folder, "bin/python"))
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        print("Installing", *oldest(), flush=True)
        install = [python, "-m", "pip", "install", "--quiet", "--no-compile", "--only-binary=numpy,scipy,h5py,pyarrow"]
        subprocess.run([*install, *oldest(), *FOR_TESTS, "-e", str(ROOT)], check=True)
        environment = os.environ | {"NUMBA_CACHE_DIR": str(Path(folder, "kernels"))}
        return subprocess.run([python, "-m", "pytest", "-q", *options], cwd=ROOT, env=environment).returncode


if __name__ == "__main__":
    sys.exit(main())
