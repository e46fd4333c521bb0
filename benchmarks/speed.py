"""The library against the obvious alternative, side by side, with the answers compared.

Each row is the best of several alternating runs. Memory is the peak allocated during one call,
beyond its input. The exit status is 1 if any answers disagree.
"""

import math
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from scipy.signal import hilbert

from oscar_lib import SPRT, Energy, Fisher, demodulate, simulate
from oscar_lib.plots import table
from oscar_methods import Balanced, Bank, Telegraph, performance
from oscar_tool import detect

SNR, FAR = 1e-3, 1e9  # thresholds so far out that every sample is used


@dataclass
class Race:
    work: str
    against: str
    target: float | None
    ours: Callable[[], Any]
    theirs: Callable[[], Any]
    agree: Callable[[Any, Any], bool]
    repeats: int = 5
    scale: float = 1.0  #: our work over theirs


def energy_path(n: np.ndarray, energy: np.ndarray) -> np.ndarray:
    return SNR / (2 * (1 + SNR)) * energy - n * (math.log1p(SNR) / 2)


def fisher_path(n: np.ndarray, i: np.ndarray, q: np.ndarray) -> np.ndarray:
    return n * (math.log1p(SNR) / 2 - np.log1p(SNR * q / (i + q)))


def search(path: np.ndarray, level: float) -> int | None:
    outside = np.abs(path) >= level
    return int(outside.argmax()) if outside.any() else None


def close(ours: float, theirs: float) -> bool:
    return math.isclose(ours, theirs, rel_tol=1e-7, abs_tol=1e-5)


def sprt_races(n: int, repeats: int) -> Iterator[Race]:
    i, q = np.random.default_rng(1).standard_normal((2, n))

    def ours(statistic: Any) -> float:
        return SPRT(statistic, thresholds=(-FAR, FAR)).run(*(i, q)[: statistic.channels]).llr

    def numpy_energy() -> float:
        path = np.cumsum(SNR / (2 * (1 + SNR)) * i**2 - math.log1p(SNR) / 2)
        return float(path[search(path, FAR) or -1])

    def numpy_fisher() -> float:
        path = fisher_path(np.arange(1.0, n + 1), np.cumsum(i**2), np.cumsum(q**2))
        return float(path[search(path, FAR) or -1])

    energy, fisher, telegraph = (partial(ours, s) for s in (Energy(SNR), Fisher(SNR), Telegraph(0.01, 0.04)))
    yield Race(f"Energy SPRT, {n:.0e} samples", "NumPy cumsum, search", 4, energy, numpy_energy, close, repeats)
    yield Race(f"Energy SPRT, {n:.0e} samples", "one x.sum()", None, energy, i.sum, lambda *_: True, repeats)
    yield Race(f"Fisher SPRT, {n:.0e} pairs", "NumPy cumsum, search", 4, fisher, numpy_fisher, close, repeats)
    if find_spec("hmmlearn") is None:
        print("Telegraph is not timed against hmmlearn, which is not installed.")
        return
    from hmmlearn.hmm import GaussianHMM

    hmm = GaussianHMM(2, implementation="scaling")
    hmm.startprob_ = np.full(2, 0.5)
    hmm.transmat_ = np.array([[0.96, 0.04], [0.04, 0.96]])
    hmm.means_ = np.array([[0.1], [-0.1]])
    hmm.covars_ = np.ones((2, 1))
    noise_only = -(i @ i + n * math.log(2 * math.pi)) / 2
    yield Race(
        f"Telegraph SPRT, {n:.0e} samples", "hmmlearn score", 10,
        telegraph, lambda: hmm.score(i[:, None]) - noise_only, lambda a, b: math.isclose(a, b, rel_tol=1e-6), repeats,
    )  # fmt: skip


def bank_races(n: int, repeats: int) -> Iterator[Race]:
    """Against the library's own simpler work, so a target below 1 is a cost that must not be exceeded."""
    data, bank = np.random.default_rng(1).standard_normal((2, n)), Bank.grid(1e-5)

    def ours(statistic: Any) -> Callable[[], float]:
        return lambda: SPRT(statistic, thresholds=(-FAR, FAR)).run(*data[: statistic.channels]).llr

    def anything(*_: Any) -> bool:
        return True

    one, angles = ours(Telegraph(0.01, 0.04)), ours(Telegraph(0.01, 0.04, None))
    yield Race(f"Bank of ten, {n:.0e} samples", "one Telegraph", 0.286, ours(Bank.grid(0.01)), one, anything, repeats)
    yield Race(
        f"Balanced, {n:.0e} pairs", "Telegraph on pairs", 0.5, ours(Balanced(0.01, 0.04)), angles, anything, repeats
    )
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder, "x.npy"), data[0])
        yield Race(
            f"detect with a bank, {n:.0e} samples", "its bare stream", 0.667,
            lambda: detect(path, snr=bank.snr, test="bank", noise_var=1.0).llr, ours(bank), close, repeats,
        )  # fmt: skip


def demodulation_race(n: int, repeats: int) -> Race:
    t = np.arange(n) / 50_000
    z = np.cos(2 * np.pi * 5500.3 * t + 0.1 * np.sin(2 * np.pi * 5 * t))
    z += 1e-3 * np.random.default_rng(1).standard_normal(n)

    def by_hilbert() -> tuple[np.ndarray, np.ndarray]:
        phase = np.unwrap(np.angle(hilbert(z)))[::25]
        return (np.arange(phase.size - 1) + 0.5) / 2000, np.diff(phase) * 2000 / (2 * np.pi)

    def error(time: np.ndarray, frequency: np.ndarray) -> float:  # away from the Hilbert transform's bad ends
        return float(np.std((frequency - 0.5 * np.cos(2 * np.pi * 5 * time))[1000:-1000], mean=5500.3))

    def no_worse(ours: Any, theirs: Any) -> bool:
        errors = error(ours.time, ours.frequency), error(*theirs)
        print("demodulate, RMS error: {:.3f} Hz against {:.3f} Hz".format(*errors))
        return errors[0] <= errors[1]

    ours = partial(demodulate, z, 50_000, 2000)
    return Race(f"demodulate, {n:,} samples", "hilbert, unwrap, diff", 8, ours, by_hilbert, no_worse, repeats)


def simulation_race(kind: Any, trials: int) -> Race:
    """Trials differ in length, so the times are compared per simulated sample."""
    test, path = SPRT(kind(SNR)), energy_path if kind is Energy else fisher_path

    def every_sample() -> np.ndarray:
        rng, lengths, size = np.random.default_rng(1), [], 1 << 16
        for _ in range(trials // 1000):
            done, energies, stop = 0, np.zeros((test.statistic.channels, 1)), None
            while stop is None:
                energies = energies[:, -1:] + np.cumsum(rng.standard_normal((len(energies), size)) ** 2, axis=1)
                stop = search(path(done + np.arange(1.0, size + 1), *energies), test.log_a)
                done += size if stop is None else stop + 1
            lengths.append(done)
        return np.array(lengths)

    def agree(ours: Any, theirs: np.ndarray) -> bool:
        race.scale, exact = ours.n.sum() / theirs.sum(), performance(test).asn
        return all(abs(n.mean() - exact) < 4 * ours.n.std() / math.sqrt(n.size) for n in (ours.n, theirs))

    ours = partial(simulate, test, 0.0, trials, 1, progress=False)
    race = Race(
        f"simulate {kind.__name__}, {trials:,} trials", "NumPy, every sample", 300, ours, every_sample, agree, 1
    )
    return race


def timed(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def weighed(work: Callable[[], Any]) -> tuple[Any, float]:
    tracemalloc.start()
    answer, peak = work(), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return answer, peak / 1e6


def run(race: Race) -> dict[str, Any]:
    race.ours()  # compiles
    (ours, our_memory), (theirs, their_memory) = weighed(race.ours), weighed(race.theirs)
    agrees = race.agree(ours, theirs)
    our_time, their_time = np.min([(timed(race.ours), timed(race.theirs)) for _ in range(race.repeats)], axis=0)
    ratio = their_time * race.scale / our_time
    return {
        "work": race.work, "against": race.against, "times faster": ratio,
        "target": race.target and f"{race.target}{'' if ratio >= race.target else ' MISSED'}",
        "our s": our_time, "their s": their_time * race.scale, "our MB": round(our_memory, 1),
        "their MB": round(their_memory), "agree": race.target and agrees,
    }  # fmt: skip


def main() -> int:
    rows = []
    for factor, repeats in ((1, 5), (10, 2)):
        rows += [run(race) for race in sprt_races(factor * 10**7, repeats)]
        rows += [run(race) for race in bank_races(factor * 10**7, repeats)]
        rows.append(run(demodulation_race(factor * 2**22, repeats)))
        rows += [run(simulation_race(kind, factor * 3000)) for kind in (Energy, Fisher)]
    print(table(rows, 3))
    for label, true_snr, deadline in (
        ("H0", 0.0, None),
        ("H0, deadline at the ASN", 0.0, 1.0),
        ("true SNR 1", 1.0, None),
    ):
        times = []
        for snr in np.geomspace(1e-4, 100, 13):
            test = SPRT(Energy(snr), max_samples=math.ceil(performance(SPRT(Energy(snr))).asn) if deadline else None)
            times.append(timed(partial(lambda test, snr: performance(test, snr).quantile(0.95), test, true_snr)))
        print(f"performance with a quantile, snr 1e-4 to 100, {label}: slowest {max(times):.2f} s")
    return int(any(row["agree"] is False for row in rows))


if __name__ == "__main__":
    raise SystemExit(main())
