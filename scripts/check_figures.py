"""Recompute every figure in a temporary folder, and compare its numbers with figures/*.csv."""

import csv
import math
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import zip_longest
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def same(a: str, b: str) -> bool:
    """Equal text, or numbers that differ only as the last digits do between machines."""
    try:
        return a == b or math.isclose(float(a), float(b), rel_tol=1e-4, abs_tol=1e-8)
    except ValueError:
        return False


def read_rows(path: Path) -> list[list[str]]:
    """The rows of a CSV file, or none if it is missing."""
    return list(csv.reader(path.read_text(encoding="utf-8").splitlines())) if path.exists() else []


def differences(committed: Path, fresh: Path) -> Iterator[str]:
    """The first line that differs, for each CSV file in either folder."""
    for name in sorted({path.name for folder in (committed, fresh) for path in folder.glob("*.csv")}):
        for line, (a, b) in enumerate(zip_longest(read_rows(committed / name), read_rows(fresh / name)), 1):
            if a is None or b is None or len(a) != len(b) or not all(map(same, a, b)):
                yield f"{name}, line {line}: committed {a}, computed {b}"
                break


def main() -> int:
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(2) as pool:
        runner = [sys.executable, str(ROOT / "scripts/run_notebook.py"), "--out", folder]
        notebooks = sorted((ROOT / "notebooks").glob("*.ipynb"), reverse=True)
        failed = any([*pool.map(lambda path: subprocess.run([*runner, path.stem]).returncode, notebooks)])
        found = list(differences(ROOT / "figures", Path(folder)))
    print("\n".join(found) or "The committed numbers are what the code computes.")
    return int(failed or bool(found))


if __name__ == "__main__":
    sys.exit(main())
