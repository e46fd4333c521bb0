"""`oscar plan`: its time beside the energy plan's, and its accuracy beside plain trials."""

import argparse
import subprocess
import sys
import time
from typing import Any

import numpy as np

from oscar_lib import SPRT
from oscar_lib.plots import table
from oscar_methods import Balanced, Bank, Filtered, Telegraph, performance
from oscar_methods.races import Entry, race

PLANS = {
    "fisher": "--test fisher",
    "telegraph": "--test telegraph --flip-prob 0.04",
    "telegraph, slow": "--test telegraph --flip-prob 0.001 --unknown-noise",
    "bank": "--test bank",
    "bank, slow spin": "--test bank --true-flip-prob 0.003",
    "bank of filters": "--test bank --bank-of filters",
    "balanced": "--test balanced --flip-prob 0.04",
    "balanced bank": "--test balanced",
    "the same, any phase": "--any-phase",
}
#: The statistic, the true flip probability, the method, and the number of plain trials.
CASES: list[tuple[Any, float, str, int]] = [
    (Telegraph(0.01, 0.04), 0.04, "auto", 15_000),
    (Telegraph(0.02, 0.1, None), 0.1, "auto", 12_000),
    (Telegraph(0.002, 0.001), 0.001, "auto", 12_000),
    (Bank.grid(0.1), 0.1, "auto", 20_000),
    (Bank.grid(0.02), 0.1, "auto", 10_000),
    (Bank.grid(0.002, (0.001, 0.003, 0.01)), 0.003, "auto", 2500),
    (Bank.grid(0.02, (0.03, 0.1), member=Filtered), 0.1, "auto", 2000),
    (Balanced(0.1, 0.04), 0.04, "auto", 20_000),
    (Balanced(0.01, 0.04), 0.04, "auto", 8000),
    (Balanced(0.1, 0.04, any_phase=True), 0.04, "auto", 10_000),
    (Bank.grid(0.05, (0.01, 0.03, 0.1), [1], member=Balanced), 0.1, "auto", 6000),
    (Telegraph(0.01, 0.04), 0.04, "diffusion", 15_000),
    (Filtered(0.02, 0.1), 0.1, "diffusion", 5000),
]


def seconds(options: str, snr_db: int) -> float:
    start = time.perf_counter()
    command = [sys.executable, "-m", "oscar_tool", "plan", f"--snr-db={snr_db}", *options.split()]
    subprocess.run(command, check=True, capture_output=True)
    return time.perf_counter() - start


def timings() -> None:
    levels = (-10, -15, -20, -30, -40)
    for options in PLANS.values():
        seconds(options, -10)  # compiles
    energy = {level: min(seconds("", level) for _ in range(2)) for level in levels}
    rows: list[dict[str, Any]] = [{"test": "energy, in s"} | {f"{level} dB": energy[level] for level in levels}]
    for name, options in PLANS.items():
        rows.append({"test": name} | {f"{level} dB": seconds(options, level) / energy[level] for level in levels})
    print(f"oscar plan, over the energy plan; the target is at most 3\n\n{table(rows, 2)}")


def accuracy() -> None:
    rows = []
    for statistic, flip_prob, method, trials in CASES:
        test = SPRT(statistic, pfa=0.05, pmiss=0.03)
        runs = race({snr: Entry(test, trials, snr, flip_prob) for snr in (0.0, statistic.snr)}, 1)
        for snr, run in runs.items():
            told = None if flip_prob == statistic.spin[1] else flip_prob
            found, (median, late) = (
                performance(test, snr, true_flip_prob=told, method=method),
                np.quantile(run.n, [0.5, 0.95]),
            )
            planned, counted = (found.p_accept_h0, 1 - run.p_accept_h1) if snr else (found.p_accept_h1, run.p_accept_h1)
            rows.append({
                "statistic": statistic, "truth": "H1" if snr else "H0", "method": found.method.split(",")[0][:21],
                "ASN": f"{found.asn / run.asn - 1:+.1%} ± {run.asn_se / run.asn:.1%}",
                "median": f"{found.quantile(0.5) / median - 1:+.1%}", "95%": f"{found.quantile(0.95) / late - 1:+.1%}",
                "error": f"{planned:.4f} ± {found.p_error:.4f}", "counted": f"{counted:.4f} ± {run.p_se:.4f}",
            })  # fmt: skip
    print(f"performance over plain trials, less 1, at pfa 0.05 and pmiss 0.03\n\n{table(rows)}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=("time", "accuracy"))
    timings() if parser.parse_args().part == "time" else accuracy()
