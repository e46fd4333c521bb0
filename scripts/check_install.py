"""Install a wheel, and the last commit by its git URL, into clean environments, and use each."""

import json
import re
import subprocess
import sys
import tempfile
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def run(*command: object, cwd: Path, status: int = 0) -> str:
    result = subprocess.run([*map(str, command)], cwd=cwd, capture_output=True, text=True)
    if result.returncode != status:
        raise SystemExit(f"{command} exited with {result.returncode}:\n{result.stdout}{result.stderr}")
    return result.stderr if status else result.stdout


def use(source: str, folder: Path) -> None:
    folder.mkdir()
    run(sys.executable, "-m", "venv", "env", cwd=folder)
    python, oscar = folder / "env/bin/python", folder / "env/bin/oscar"
    run(python, "-m", "pip", "install", "--no-compile", "-c", ROOT / "requirements.txt", source, cwd=folder)
    run(oscar, "generate", "spin.csv", "--snr", 1, "--seed", 1, cwd=folder)
    example = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.S)[0]
    detect = oscar, "detect", "spin.csv", "--snr", 0.5
    checks = {
        "import": str(folder.name) in run(python, "-c", "import oscar_lib; print(oscar_lib.__file__)", cwd=folder),
        "detect": json.loads(run(*detect, "--json", cwd=folder))["decision"] == "H1",
        "plan": json.loads(run(oscar, "plan", "--snr", 1, "--json", cwd=folder))["fixed_n"] == 72,
        "README example": "H1" in run(python, "-c", example, cwd=folder),
        "missing extra": 'pip install ".[plot]"' in run(*detect, "--plot", "a.png", cwd=folder, status=2),
    }
    if not all(checks.values()):
        raise SystemExit(f"{folder.name}: {checks}")
    print(f"{folder.name}: {', '.join(checks)} ok")


def main() -> None:
    with tempfile.TemporaryDirectory() as name, ThreadPoolExecutor(2) as pool:
        folder = Path(name)
        run(sys.executable, "-m", "pip", "wheel", "--no-deps", ROOT, cwd=folder)
        (wheel,) = folder.glob("*.whl")
        with zipfile.ZipFile(wheel) as archive:
            for package in ("oscar_lib", "oscar_methods", "oscar_tool"):
                if f"{package}/py.typed" not in archive.namelist():
                    raise SystemExit(f"the wheel lacks {package}, or does not mark it as typed")
        list(pool.map(use, (str(wheel), f"git+{ROOT.as_uri()}"), (folder / "from-wheel", folder / "from-git")))


if __name__ == "__main__":
    main()
