"""``oscar detect`` as a whole process: its time against numpy.loadtxt, and its peak memory by format.

Needs about 7 GB of temporary disk space, and Linux or macOS.
"""

import json
import math
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

OSCAR = [sys.executable, "-m", "oscar_tool"]
TEST = ["--snr", "1e-6", "--test", "energy", "--noise-var", "1", "--json"]  # too weak to stop early
LOADTXT = """
import sys, time, numpy as np
start = time.perf_counter()
x = np.loadtxt(sys.argv[1], delimiter=",", skiprows=2, ndmin=2)
x = x[:, min(1, x.shape[1] - 1)]
print(time.perf_counter() - start, 1e-6 / (2 + 2e-6) * (x @ x) - x.size * np.log1p(1e-6) / 2)
"""
NARROW = """
import sys, numpy as np
with open(sys.argv[1], "w") as file:
    file.write("# one short column, where start-up counts most\\nx\\n")
    for part in np.array_split(np.random.default_rng(1).standard_normal(10**7), 100):
        file.write("".join(f"{value:.6f}\\n" for value in part.tolist()))
"""
TO_TDMS = """
import sys, numpy as np, nptdms
data = np.load(sys.argv[1], mmap_mode="r")
with nptdms.TdmsWriter(sys.argv[2]) as writer:
    for part in np.array_split(data, len(data) // 100_000):
        writer.write_segment([nptdms.ChannelObject("g", name, x.copy()) for name, x in zip("iq", part.T)])
"""


def measure(*command: Any, stdin: Any = None) -> tuple[str, float, float]:
    """Output, seconds and peak resident megabytes."""
    start = time.perf_counter()
    with subprocess.Popen([*map(str, command)], stdin=stdin, stdout=subprocess.PIPE, text=True) as process:
        assert process.stdout
        output, (_, status, usage) = process.stdout.read(), os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"failed: {command}")
    return output, time.perf_counter() - start, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


def row(name: str, size: int, outcome: tuple[str, float, float], rest: str = " | | ") -> float:
    print(f"| {name} | {size:.0e} | {outcome[1]:.1f} | {outcome[2]:.0f} | {rest} |", flush=True)
    return float(json.loads(outcome[0])["llr"])


def against_loadtxt(name: str, size: int, path: Path) -> float:
    repeats = range(3 if size <= 10**7 else 1)
    runs = [(measure(*OSCAR, "detect", path, *TEST), measure(sys.executable, "-c", LOADTXT, path)) for _ in repeats]
    ours = min((run[0] for run in runs), key=lambda outcome: outcome[1])
    seconds, expected = min(tuple(map(float, run[1][0].split())) for run in runs)
    llr = row(name, size, ours, f"{seconds:.1f} | {runs[0][1][2]:.0f} | {seconds / ours[1]:.1f}")
    if not math.isclose(llr, expected, abs_tol=1e-8):
        raise SystemExit(f"the answers disagree: {llr} against {expected}")
    return llr


def main() -> None:
    print("| input | rows | our s | our MB | loadtxt s | loadtxt MB | times faster |\n" + "|---" * 7 + "|")
    for size in (10**7, 10**8):
        with tempfile.TemporaryDirectory() as folder:
            path, answers = Path(folder, "data.csv"), []
            measure(*OSCAR, "generate", path, "--samples", 1000)
            measure(*OSCAR, "detect", path, *TEST)  # compiles
            if size == 10**7:
                measure(sys.executable, "-c", NARROW, path)
                against_loadtxt("CSV: one column of 6 decimals", size, path)
            for suffix in ("csv", "h5", "npz", "npy"):
                path = path.with_suffix(f".{suffix}")
                measure(*OSCAR, "generate", path, "--samples", size, "--no-spin", "--seed", 1)
                if suffix == "csv":
                    answers.append(against_loadtxt("CSV: time, i, q in full precision", size, path))
                    with path.open("rb") as file:
                        piped = measure(*OSCAR, "detect", "-", *TEST, "--state", Path(folder, "s.json"), stdin=file)
                    answers.append(row("standard input, with --state", size, piped))
                else:
                    answers.append(row(suffix, size, measure(*OSCAR, "detect", path, *TEST)))
                if suffix == "npy":
                    measure(sys.executable, "-c", TO_TDMS, path, tdms := path.with_suffix(".tdms"))
                    answers.append(row("TDMS", size, measure(*OSCAR, "detect", tdms, *TEST)))
                    tdms.unlink()
                path.unlink()
            if len(set(answers)) > 1:
                raise SystemExit(f"the answers disagree: {answers}")
            measure(*OSCAR, "generate", path, "--samples", size, "--stage", "cantilever", "--seed", 1)
            chain = "--stage", "cantilever", "--rate", 20_000, "--t-skip", 0.005, "--test", "bank", "--snr", 1e-4
            measure(*OSCAR, "detect", path, *chain, "--json")
            row("npy, cantilever stage, bank", size, measure(*OSCAR, "detect", path, *chain, "--json"))
    print(f"oscar --help: {min(measure(*OSCAR, '--help')[1] for _ in range(3)):.2f} s")


if __name__ == "__main__":
    main()
