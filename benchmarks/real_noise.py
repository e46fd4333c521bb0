"""Error rates of every test on real frequency noise, with and without a spin added.

Each record goes through the correlator at many reference periods and phases. The tests then run
back to back along it, each starting where the last one stopped. Periods and phases reuse the same
noise, so the standard error comes from the spread between periods, and is a lower limit.
"""

import argparse
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path

import h5py
import numpy as np

from oscar_lib import SPRT, demodulate
from oscar_lib._checks import Array
from oscar_lib.chain.correlator import Correlator
from oscar_lib.models import Spin, square_wave
from oscar_lib.plots import Row, table
from oscar_methods import Balanced, Telegraph
from oscar_tool import detect
from oscar_tool.analysis.pipeline import Pipeline
from oscar_tool.analysis.settings import Settings

FLIP_PROB, PHASES, RUNS = 0.04, 8, 300


def detectors(snr: float, noise_var: float) -> dict[str, Settings]:
    one_filter = Settings(snr, "bank", bank_of="filters", flip_prob=FLIP_PROB, snr_factors=(1.0,))
    return {
        "energy": Settings(snr, noise_var=noise_var),
        "fisher": Settings(snr),
        "filter, energy": replace(one_filter, noise_var=noise_var),
        "filter, fisher": one_filter,
        "telegraph": Settings(snr, "telegraph", noise_var=noise_var, flip_prob=FLIP_PROB),
        "telegraph, no noise-var": Settings(snr, "telegraph", flip_prob=FLIP_PROB),
        "bank": Settings(snr, "bank", noise_var=noise_var),
        "bank, no noise-var": Settings(snr, "bank"),
        "balanced": Settings(snr, "balanced", flip_prob=FLIP_PROB),
        "balanced, any phase": Settings(snr, "balanced", flip_prob=FLIP_PROB, any_phase=True),
        "bank of filters, no noise-var": Settings(snr, "bank", bank_of="filters", flip_prob=(0.04, 0.1, 0.2)),
    }


def back_to_back(test: SPRT, data: tuple[Array, Array]) -> Iterator[tuple[bool, int]]:
    start = 0
    while (result := test.run(*(x[start:] for x in data[: test.statistic.channels]))).decision != "undecided":
        yield result.decision == "H1", result.n
        start += result.n


def warns(settings: Settings, frequency: Array, half: float, zero: float) -> bool:
    settings = replace(settings, stage="frequency", t_skip=half, t_zero=zero)
    pipeline = Pipeline(settings, settings.sprt(), rate=1.0)
    pipeline.update([frequency])
    return bool(pipeline.diagnose(["frequency"]).warnings)


def rate(per_period: dict[float, list[tuple[bool, int]]], spin: bool) -> str:
    wrong = np.array([sum(h1 != spin for h1, _ in runs) for runs in per_period.values()])
    count = np.array([len(runs) for runs in per_period.values()])
    if not count.sum():
        return "none decided"
    p = wrong.sum() / count.sum()
    return f"{p:.3f} ± {np.sqrt(np.sum((wrong - p * count) ** 2)) / count.sum():.3f}"


def study(title: str, noise: Array, halves: Array, snr: float) -> None:
    rng = np.random.default_rng(1)
    runs: dict[tuple[str, bool], dict[float, list[tuple[bool, int]]]] = defaultdict(lambda: defaultdict(list))
    unwarned: dict[str, dict[float, list[tuple[bool, int]]]] = defaultdict(lambda: defaultdict(list))
    warned = defaultdict(list)
    for half in halves:
        for zero in 2 * half * np.arange(PHASES) / PHASES:
            quiet = Correlator(1.0, half, zero).update(noise)
            noise_var = float(np.mean(quiet[1] ** 2))  # what a lab would take from its quadrature channel
            spin = Spin(FLIP_PROB / (2 * half), rng=rng).draw(noise.size) * square_wave(-zero, noise.size, half)
            passed = np.mean(Correlator(1.0, half, zero).update(spin)[0] ** 2)  # the SNR is that of the tested samples
            records = noise, noise + np.sqrt(snr * noise_var / passed) * spin
            for name, settings in detectors(snr, noise_var).items():
                quiet, loud = (Correlator(1.0, half, zero, turning=settings.any_phase).update(x) for x in records)
                trials = list(back_to_back(settings.sprt(), quiet))
                runs[name, False][half] += trials
                runs[name, True][half] += back_to_back(settings.sprt(), loud)
                warned[name].append(warns(settings, noise, half, zero))
                unwarned[name][half] += [] if warned[name][-1] else trials
    rows = []
    for name in warned:
        h0, h1 = ([n for period in runs[name, spin].values() for _, n in period] or [0] for spin in (False, True))
        rows.append({
            "test": name, "false alarms": rate(runs[name, False], False), "misses": rate(runs[name, True], True),
            "ASN, H0": round(np.mean(h0)), "ASN, H1": round(np.mean(h1)), "trials, H0": len(h0),
            "warned": f"{np.mean(warned[name]):.0%}", "false alarms if unwarned": rate(unwarned[name], False),
        })  # fmt: skip
    print(f"{title}; snr {snr:g}, t_skip {halves[0]:g} to {halves[-1]:g} samples\n\n{table(rows)}\n")


def shifted(record: Array, length: int, rng: np.random.Generator) -> Array:
    """Begun at a random sample, and repeated or cut to that length."""
    return np.resize(np.roll(record - record.mean(), rng.integers(record.size)), length)


def compare(name: str, snr: float, flip_prob: float, size: int, pairs: Iterator[Sequence[Array]]) -> Iterator[Row]:
    """The runs reuse one record of that `size`, so `independent` says how many would fit in it end to end."""
    tests = {"balanced": Balanced(snr, flip_prob), "telegraph, no noise-var": Telegraph(snr, flip_prob, None)}
    results = [[SPRT(statistic).run(*pair) for statistic in tests.values()] for pair in pairs]
    for label, found in zip(tests, zip(*results, strict=True), strict=True):
        asn, accepted = np.mean([(result.n, result.decision == "H1") for result in found], axis=0)
        yield {"record": name, "snr": snr, "test": label, "H1": accepted, "ASN": asn, "independent": size / asn}


def quantum_dots(folder: Path) -> None:
    """Real two-level signals, buried in white noise; and a real control against other stretches of itself."""
    fast, slow, control = (
        np.load(folder / f"qtt_{name}.npz")["signal"] for name in ("elzerman_rts", "rts", "elzerman_control")
    )
    rng, rows = np.random.default_rng(3), list[Row]()
    # The record, one without a signal for the other channel, the flip probability, and the noise's deviation.
    for name, record, reference, flip_prob, sd in (
        ("qtt_elzerman_rts", fast, control, 0.0167, 0.087),
        ("qtt_rts", slow, np.zeros(1), 0.0006, 0.010),
    ):
        for snr in (0.1, 0.01):
            added = np.sqrt((record.var() - sd**2) / snr - sd**2)
            buried = (
                [shifted(x, 300_000, rng) + rng.normal(0, added, 300_000) for x in (record, reference)]
                for _ in range(RUNS)
            )
            rows += compare(name, snr, flip_prob, record.size, buried)
    first, second = np.array_split(control, 2)
    for name, records in (
        ("control, any two stretches", (control, control)),
        ("its first half against its second", (first, second)),
        ("its second against its first", (second, first)),
    ):
        stretches = ([shifted(x, x.size, rng) for x in records] for _ in range(RUNS))
        rows += compare(name, 0.1, 0.0167, control.size // 2, stretches)
    print(f"Quantum dots, {RUNS} runs each\n\n{table(rows, 3)}")


def lock_ins(folder: Path) -> None:
    """A real lock-in's X and Y, which hold no spin, for many designs and with either channel as the in-phase one."""
    rows = []
    for name, any_phase in product(("lockin_in", "lockin_cu"), (False, True)):
        found = [
            detect(
                folder / f"{name}.npz",
                test="balanced",
                snr=snr,
                flip_prob=flip_prob,
                any_phase=any_phase,
                channel=channel,
                quadrature=quadrature,
            )
            for snr, flip_prob in product((0.01, 0.03, 0.1, 0.3, 1.0), (0.001, 0.01, 0.04, 0.1, None))
            for channel, quadrature in (("x", "y"), ("y", "x"))
        ]
        spins = [detection for detection in found if detection.decision == "H1"]
        rows.append({
            "record": name, "any phase": any_phase, "runs": len(found),
            "doubtful": sum(detection.doubtful for detection in found),
            "spins": len(spins), "unwarned spins": sum(not detection.doubtful for detection in spins),
        })  # fmt: skip
    print(f"Lock-in records\n\n{table(rows)}\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "folder", nargs="?", type=Path, default=Path(__file__).resolve().parents[2] / "shared/recordings"
    )
    folder = parser.parse_args().folder
    if not (folder / "ocxo_frequency.txt").exists():
        raise SystemExit(f"the recordings are not in {folder}; docs/choosing.md says where they come from")
    lock_ins(folder)
    ocxo = np.loadtxt(folder / "ocxo_frequency.txt")
    with h5py.File(folder / "JAM_9p90__copy.h5") as file:
        fast, slow = (demodulate(file["s"][:], 1.15e6, out_rate).frequency for out_rate in (20_000.0, 2000.0))
    white = np.random.default_rng(2).standard_normal(ocxo.size)
    study("White noise, as a control", white, np.geomspace(3, 20, 24), 0.5)
    study("Oscillator, 1 Hz", ocxo, np.geomspace(3, 20, 24), 0.5)
    study("Oscillator, 1 Hz, long periods", ocxo, np.geomspace(20, 150, 24), 2.0)
    study("Cantilever, demodulated to 20 kHz", fast, np.geomspace(3, 20, 24), 0.5)
    study("Cantilever, demodulated to 2 kHz", slow, np.geomspace(3, 12, 24), 2.0)
    quantum_dots(folder)


if __name__ == "__main__":
    main()
