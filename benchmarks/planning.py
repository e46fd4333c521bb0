"""How long `oscar plan` takes, and how well it predicts.

time        its time beside the energy plan's
accuracy    plans for white noise, beside plain trials
pilot       plans from a pilot, beside whole runs on noise that SciPy's filters make
recordings  plans from real lock-in records, beside runs on those records with a spin added
"""

import argparse
import subprocess
import sys
import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from oscar_lib import SPRT, physical
from oscar_lib.models import Spin
from oscar_lib.plots import table
from oscar_lib.simulation import standard_error
from oscar_lib.sprt import Result
from oscar_methods import (
    Balanced,
    BalancedSignal,
    Bank,
    Entry,
    Filtered,
    Plan,
    Spectrum,
    Telegraph,
    performance,
    plan,
    race,
)

ROOT = Path(__file__).resolve().parents[1]
sys.path.append(str(ROOT / "tests"))
from instrument import Instrument, whole_runs  # noqa: E402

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
    (Bank.grid(0.03, member=Balanced), 0.1, "auto", 2000),
    (Bank.grid(0.1, member=Balanced), 0.1, "auto", 4000),
    (Bank.grid(0.5, member=Balanced), 0.1, "auto", 4000),
    (Bank.grid(0.1, member=partial(Balanced, any_phase=True)), 0.1, "auto", 2000),
    (Balanced(0.05, 0.01, match_gains=True), 0.01, "auto", 4000),
    (Telegraph(0.01, 0.04), 0.04, "diffusion", 15_000),
    (Filtered(0.02, 0.1), 0.1, "diffusion", 5000),
]
#: A name, the instrument, the signal, its correlation times in samples, the statistic's options, and the runs.
PILOTS: list[tuple[str, Any, float, list[int], dict[str, bool], int]] = [
    ("white", Instrument(), 0.5, [12], {}, 400),
    ("white", Instrument(), 0.1, [12], {}, 400),
    ("white", Instrument(), 0.0345, [33], {}, 150),
    ("pink", Instrument(corner=0.01), 0.25, [30], {}, 400),
    ("pink", Instrument(corner=0.1), 1.5, [100], {}, 400),
    ("lock-in, 3", Instrument(time_constant=3), 0.1, [76], {}, 400),
    ("lock-in, 10", Instrument(time_constant=10), 0.3, [30], {}, 400),
    ("lock-in, 100", Instrument(time_constant=100), 0.035, [1000], {}, 200),
    ("lock-in, 100", Instrument(time_constant=100), 0.15, [100], {}, 200),
    ("pink, lock-in, 30", Instrument(time_constant=30, corner=0.001), 0.12, [300], {}, 200),
    ("resonance", Instrument(line=(0.01, 0.5)), 0.2, [20], {}, 400),
    ("lock-in, 10; any phase", Instrument(time_constant=10, phase_deg=50), 0.12, [100], {"any_phase": True}, 300),
    ("white; gain 1.3", Instrument(gain=1.3), 0.1, [50], {"match_gains": True}, 400),
    ("lock-in, 100; gain 1.3", Instrument(time_constant=100, gain=1.3), 0.05, [1000], {"match_gains": True}, 200),
    ("white", Instrument(), 0.15, [10, 100, 1000], {}, 300),
    ("pink, lock-in, 3", Instrument(time_constant=3, corner=0.01), 0.3, [30, 300], {}, 300),
]
PILOT_CORRELATION_TIMES = 4000
#: For each real record, correlation times in samples and signals in volts. Runs then take a few thousand samples.
RECORDED_SPINS = {
    "lockin_cu": [(5, 2.5e-6), (12, 2e-6), (40, 1.8e-6)],
    "lockin_in": [(5, 4e-6), (12, 8e-6), (40, 1e-5)],
}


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
    print(f"oscar plan, over the energy plan\n\n{table(rows, 2)}")


def accuracy(chosen: list[int]) -> None:
    rows = []
    for statistic, flip_prob, method, trials in _pick(CASES, chosen):
        test = SPRT(statistic, pfa=0.05, pmiss=0.03)
        runs = race({snr: Entry(test, trials, snr, flip_prob) for snr in (0.0, statistic.snr)}, 1)
        true_flip_prob = None if flip_prob == statistic.spin[1] else flip_prob
        for snr, run in runs.items():
            found = performance(test, snr, true_flip_prob=true_flip_prob, method=method)
            median, late = np.quantile(run.n, [0.5, 0.95])
            planned = found.p_accept_h0 if snr else found.p_accept_h1
            counted = 1 - run.p_accept_h1 if snr else run.p_accept_h1
            rows.append({
                "statistic": statistic, "truth": "H1" if snr else "H0", "method": found.method_name,
                "ASN": f"{found.asn / run.asn - 1:+.1%} ± {run.asn_se / run.asn:.1%}",
                "median": f"{found.quantile(0.5) / median - 1:+.1%}", "95%": f"{found.quantile(0.95) / late - 1:+.1%}",
                "error": f"{planned:.4f} ± {found.p_error:.4f}", "counted": f"{counted:.4f} ± {run.p_se:.4f}",
            })  # fmt: skip
    print(f"performance over plain trials, less 1, at pfa 0.05 and pmiss 0.03\n\n{table(rows)}")


def _pick(cases: list[Any], chosen: list[int]) -> list[Any]:
    return [cases[k] for k in chosen] or cases


def _signal_test(signal: float, correlation_times: Sequence[float], **options: bool) -> SPRT:
    """At one sample a second, so that times are in samples."""
    members = [BalancedSignal(signal, physical.flip_prob(each, rate=1.0), **options) for each in correlation_times]
    return SPRT(members[0] if len(members) == 1 else Bank(members), pfa=0.05, pmiss=0.05)


def _compared(found: Plan, results: tuple[list[Result], list[Result]]) -> dict[str, str]:
    """The plan's excess over the runs' mean length, and the runs' wrong decisions, under each hypothesis."""
    row = {
        "by": "strides" if "strides" in found.method else "trials",
        "plan's own error": f"{found.h0.asn_error / found.h0.asn:.0%}",
    }
    for truth, wrong, outlook, runs in zip(("H0", "H1"), ("H1", "H0"), (found.h0, found.h1), results, strict=True):
        n = np.array([run.n for run in runs])
        row[f"{truth} length"] = f"{n.mean():,.0f}"
        row[f"{truth} excess"] = f"{outlook.asn / n.mean() - 1:+.0%} ± {standard_error(n) / n.mean():.0%}"
        row[f"{truth} wrong"] = f"{sum(run.decision == wrong for run in runs)} of {n.size}"
    return row


def pilot(chosen: list[int]) -> None:
    rows = []
    for k, (name, instrument, signal, correlation_times, options, trials) in _pick(list(enumerate(PILOTS)), chosen):
        rng = np.random.default_rng(k)
        test = _signal_test(signal, correlation_times, **options)
        spectrum = instrument.pilot(PILOT_CORRELATION_TIMES * max(correlation_times), rng)
        start = time.process_time()
        found = plan(test, noise=spectrum)
        spent = time.process_time() - start
        assert found.h1_flip_prob is not None
        chunks = instrument.chunks(physical.correlation_time(found.h1_flip_prob, rate=1.0), rng)
        row = {"noise": name, "signal": f"{signal:g}", "T": str(correlation_times), "CPU s": f"{spent:.1f}"}
        rows.append(row | _compared(found, whole_runs(test, chunks, signal, trials)))
        print(*rows[-1].values(), sep=" | ", file=sys.stderr, flush=True)  # progress, as the whole takes minutes
    print(f"plan from a pilot over whole runs, less 1, at error rates of 0.05\n\n{table(rows)}")


def recordings(folder: Path) -> None:
    """The runs start at 150 places in the first half of a record. They overlap, so their errors are understated."""
    if not (folder / "lockin_cu.npz").exists():
        raise SystemExit(f"the recordings are not in {folder}; docs/choosing.md says where they come from")
    rows = []
    rng = np.random.default_rng(0)
    for name, spins in RECORDED_SPINS.items():
        with np.load(folder / f"{name}.npz") as file:
            x, y = file["x"].astype(float), file["y"].astype(float)
        spectrum = Spectrum()
        spectrum.update(x, y)
        for correlation_time, signal in spins:
            test = _signal_test(signal, [correlation_time])
            found = plan(test, noise=spectrum)
            results: tuple[list[Result], list[Result]] = [], []
            for start in np.linspace(0, x.size // 2, 150, dtype=int):
                spin = Spin(test.statistic.spin[1], rng=rng).draw(x.size - start)
                results[0].append(test.run(x[start:], y[start:]))
                results[1].append(test.run(x[start:] + signal * spin, y[start:]))
            row = {"record": name, "signal": f"{signal:.2g}", "T": str(correlation_time)}
            row["undecided"] = str(sum(run.decision == "undecided" for runs in results for run in runs))
            row["line warned of"] = str(any("strong line" in warning for warning in found.warnings))
            rows.append(row | _compared(found, results))
    print(f"plan from a record over runs on that record, less 1, at error rates of 0.05\n\n{table(rows)}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=("time", "accuracy", "pilot", "recordings"))
    parser.add_argument("--cases", type=int, nargs="+", default=[], help="only these rows, counted from 0")
    parser.add_argument("--folder", type=Path, default=ROOT.parent / "shared/recordings", help="of the recordings")
    arguments = parser.parse_args()
    if arguments.part == "time":
        timings()
    elif arguments.part == "accuracy":
        accuracy(arguments.cases)
    elif arguments.part == "pilot":
        pilot(arguments.cases)
    else:
        recordings(arguments.folder)
