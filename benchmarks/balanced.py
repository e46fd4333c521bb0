"""The error rates and lengths of `Balanced` and `BalancedSignal`: the tables of docs/balanced.md.

Run ``python benchmarks/balanced.py [TABLE ...]``, with the names in `TABLES`. All of them take some ten minutes.
"""

import math
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
from scipy.signal import sosfilt

from oscar_lib import SPRT, simulate
from oscar_lib.models import Baseband
from oscar_lib.noise import NOISES, Noise
from oscar_lib.plots import table
from oscar_lib.simulation import Simulation
from oscar_lib.stats.base import Statistic
from oscar_methods import Balanced, BalancedSignal, Bank, SnrBounds, Spectrum
from oscar_methods.lookalikes.hidden_filter import overlooked_filter

Row = dict[str, Any]

#: The samples that a check sees at least, in a stream and in two files. A correlation time T is 12 samples.
READ = {"stream": 0, "500 T": 6000, "5,000 T": 60_000}


@dataclass(frozen=True)
class Record:
    """A spin in noise of variance 1, and what the instrument then does to both."""

    snr: float  #: before the filter
    flip_prob: float = 0.04
    noise: str = "white"
    time_constant: float = 0.0  #: of four poles, in samples
    phase_deg: float = 0.0
    added: float = 0.0  #: variance of white noise that is added after the filter
    gain: float = 1.0  #: of the in-phase channel
    pickup: tuple[float, float] = (0.0, 0.0)  #: variance of a tone at 0.4 cycles a sample, in each channel
    up: float = 0.5  #: share of the time that the spin is up; its correlation time stays the same

    def _lopsided_spin(self, rng: np.random.Generator, size: int, last: float) -> np.ndarray:
        """With probability 2 · flip_prob, each sample is drawn afresh."""
        draws = np.r_[last, np.where(rng.random(size) < self.up, 1.0, -1.0)]
        fresh = rng.random(size) < 2 * self.flip_prob
        return draws[np.cumsum(fresh)]

    def chunks(self, rng: np.random.Generator, size: int) -> Iterator[np.ndarray]:
        """Endless, each of shape (2, size). The filter has settled by the first."""
        snr = self.snr if self.up == 0.5 else 0.0
        source = Baseband(snr, self.flip_prob, rng=rng, noise=self.noise, phase_deg=self.phase_deg)
        pole = math.exp(-1 / self.time_constant) if self.time_constant else 0.0
        sections = [[(1 - pole) ** 2, 0, 0, 1, -2 * pole, pole**2]] * 2
        memory = np.zeros((2, 2, 2))
        if pole:
            memory = sosfilt(sections, source.draw(round(20 * self.time_constant), 2), zi=memory)[1]
        spin = np.array([1.0 if rng.random() < self.up else -1.0])
        while True:
            data = np.array(source.draw(size, 2))
            if self.up != 0.5:
                spin = self._lopsided_spin(rng, size, spin[-1])
                data[0] += math.sqrt(self.snr) * spin
            if pole:
                data, memory = sosfilt(sections, data, zi=memory)
            if self.added:
                data += math.sqrt(self.added) * rng.standard_normal(data.shape)
            if any(self.pickup):
                data += np.outer(np.sqrt(self.pickup), math.sqrt(2) * np.sin(0.8 * np.pi * np.arange(size)))
            data[0] *= self.gain
            yield data


def trials(statistic: Statistic, record: Record, count: int, seed: int) -> tuple[Simulation, float]:
    """Run each trial to its end. Also returns how often the bounds at the end held the record's `snr`."""
    test = SPRT(statistic)
    size = 2000
    found = []
    for rng in np.random.default_rng(seed).spawn(count):
        stream = test.start()
        chunks = record.chunks(rng, size)
        while not stream.is_over:
            stream.feed(tuple(next(chunks)))
        bounds = SnrBounds(stream).bounds()
        assert bounds is not None
        found.append((stream.n, stream.llr, bounds.low <= record.snr <= bounds.high))
        size = 5 * int(np.clip(np.mean([n for n, _, _ in found[-20:]]) / 30, 200, 4000))  # whole periods of the tone
    n, llr, covered = np.array(found).T
    return Simulation(n.astype(np.int64), llr > 0, llr), float(covered.mean())


def summary(name: str, h0: Simulation, h1: Simulation) -> Row:
    return {
        "case": name,
        "trials": f"{h0.n.size:,}",
        "false alarms": f"{h0.p_accept_h1:.3f} ± {h0.p_se:.3f}",
        "misses": f"{1 - h1.p_accept_h1:.3f} ± {h1.p_se:.3f}",
        "length, H0": f"{h0.asn:,.0f} ± {h0.asn_se:,.0f}",
        "length, H1": f"{h1.asn:,.0f} ± {h1.asn_se:,.0f}",
    }


def row(name: str, statistic: Statistic, record: Record, count: int) -> Row:
    h0, _ = trials(statistic, replace(record, snr=0.0), count, 0)
    h1, covered = trials(statistic, record, count, 1)
    found = summary(name, h0, h1)
    return found if isinstance(statistic, Balanced) else found | {"bounds hold, H1": f"{covered:.3f}"}


def noises() -> Iterator[Row]:
    """`Balanced` at -20 dB, on every simulated noise and at an unknown phase."""

    def simulated(name: str, statistic: Balanced, **truth: Any) -> Row:
        runs = (simulate(SPRT(statistic), snr, 3000, seed, **truth) for seed, snr in enumerate((0.0, statistic.snr)))
        return summary(name, *runs)

    for name, noise in (NOISES | {"level, period 100,000": Noise(swing=0.3, swing_period=1e5)}).items():
        yield simulated(name, Balanced(0.05 if name == "lockin" else 0.01, 0.04), noise=noise)
    yield simulated("white, any phase, spin at 50°", Balanced(0.01, 0.04, any_phase=True), phase_deg=50.6)


def signal() -> Iterator[Row]:
    """`BalancedSignal`, each time beside a `Balanced` that is told the SNR of white noise."""
    groups: list[tuple[Record, int, list[dict[str, Any]]]] = [
        (Record(1.0), 600, [{}, {"time_constant": 2}, {"time_constant": 12}]),
        (
            Record(0.02), 600,
            [{}, {"time_constant": 2}, {"time_constant": 12}, {"time_constant": 100}, {"noise": "pink"},
             {"noise": "pink", "time_constant": 5}, {"noise": "spikes"}, {"noise": "level"}],
        ),
        (Record(0.001, 0.001), 400, [{}, {"time_constant": 100}]),
        (Record(0.001, 0.01), 150, [{"time_constant": 3}]),
    ]  # fmt: skip
    for plain, count, changes in groups:
        name = f"SNR {plain.snr}, flip probability {plain.flip_prob}"
        yield row(f"{name}: Balanced", Balanced(plain.snr, plain.flip_prob), plain, count) | {"bounds hold, H1": ""}
        for change in changes:
            statistic = BalancedSignal(math.sqrt(plain.snr), plain.flip_prob)
            yield row(f"{name}: {change}", statistic, replace(plain, **change), count)


def signal_options() -> Iterator[Row]:
    """`BalancedSignal` with each option behind a filter."""
    record = Record(0.05, time_constant=5)
    level = math.sqrt(record.snr)
    yield row("no option", BalancedSignal(level, 0.04), record, 600)
    yield row("any_phase", BalancedSignal(level, 0.04, any_phase=True), replace(record, phase_deg=50.6), 600)
    yield row("match_gains", BalancedSignal(level, 0.04, match_gains=True), record, 600)
    yield row("bank", Bank.grid(level, (0.01, 0.03, 0.1), [1], member=BalancedSignal), record, 300)


def checked_runs(statistic: Statistic, record: Record, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Whether each run accepts H0, and whether it warns of an overlooked filter, with a column for each of `READ`."""
    accepts_h0 = []
    warns = []
    for rng in np.random.default_rng(seed).spawn(count):
        stream = SPRT(statistic).start()
        chunks = record.chunks(rng, max(READ.values()))
        data = np.empty((2, 0))
        while not stream.is_over:
            data = np.hstack([data, next(chunks)])
            stream.update(*data[:, stream.n :])
        accepts_h0.append(stream.llr < 0)
        for samples in READ.values():
            spectrum = Spectrum()
            spectrum.update(*data[:, : max(samples, stream.n)].copy())
            warns.append(bool(overlooked_filter(spectrum, stream, None)))
    return np.array(accepts_h0), np.reshape(warns, (count, -1))


def added_noise() -> Iterator[Row]:
    """Misses of `BalancedSignal` in 100 runs, if noise is added after the filter, and those that get no warning."""
    cases = [(0.05, 2, 0.1), (0.05, 5, 0.03), (0.05, 5, 0.1), (0.05, 5, 0.5), (0.05, 12, 0.01), (0.05, 12, 0.1),
             (0.5, 12, 0.1), (0.05, 40, 0.001), (0.05, 40, 0.1), (0.05, 100, 0.0001), (0.05, 100, 0.01)]  # fmt: skip
    for snr, time_constant, added in cases:
        record = Record(snr, time_constant=time_constant, added=added)
        missed, warns = checked_runs(BalancedSignal(math.sqrt(snr), 0.04), record, 100, 1)
        silent = {f"unwarned, {name}": str(n) for name, n in zip(READ, np.sum(~warns[missed], axis=0), strict=True)}
        yield {"case": f"SNR {snr}, time constant {time_constant}, {added} added", "misses": str(missed.sum())} | silent


def needless_warnings() -> Iterator[Row]:
    """Warnings of an overlooked filter in 180 sound runs: two design SNRs, and no spin or 1 or 10 times its power."""
    noises = [("white", 0), ("white", 2), ("white", 12), ("white", 100), ("pink", 0), ("pink", 5), ("drift", 0)]
    for noise, time_constant in noises:
        warned = np.zeros(len(READ), int)
        for seed, (snr, power) in enumerate(product((0.05, 0.5), (0, 1, 10))):
            record = Record(power * snr, noise=noise, time_constant=time_constant)
            warned += checked_runs(BalancedSignal(math.sqrt(snr), 0.04), record, 30, seed)[1].sum(axis=0)
        yield {"case": f"{noise}, time constant {time_constant}"} | dict(zip(READ, map(str, warned), strict=True))


def gains() -> Iterator[Row]:
    """`Balanced` with and without `match_gains`."""
    white = Record(0.01)
    lockin = Record(0.02, time_constant=2)  # which leaves an SNR of 0.18 as recorded
    for name, snr, record in (("white", 0.01, white), ("four poles", 0.18, lockin)):
        for gain in (1.0, 1.05):
            yield row(f"{name}, gain {gain}", Balanced(snr, 0.04), replace(record, gain=gain), 600)
        for gain in (1.0, 1.05, 2.0):
            matched = Balanced(snr, 0.04, match_gains=True)
            yield row(f"{name}, gain {gain}, matched", matched, replace(record, gain=gain), 600)
    for pickup in ((0.0, 0.005), (0.0, 0.05), (0.05, 0.0)):
        yield row(
            f"pickup {pickup}, matched", Balanced(0.01, 0.04, match_gains=True), replace(white, pickup=pickup), 200
        )


def weak_gains() -> Iterator[Row]:
    """The spin of the README, at -29 dB, with an in-phase gain that is 1% too high."""
    record = Record(0.00119, 0.0151, gain=1.01)
    for name, match_gains in (("gain 1.01", False), ("gain 1.01, matched", True)):
        yield row(name, Balanced(record.snr, record.flip_prob, match_gains=match_gains), record, 150)


def lopsided() -> Iterator[Row]:
    """A signal that is up 12% of the time, whose variance is 0.42 times the square of its level."""
    for snr in (0.05, 10.0):
        record = Record(snr, up=0.12)
        yield row(f"SNR {snr}, designed for its levels", Balanced(snr, 0.04), record, 500)
        yield row(f"SNR {snr}, designed for its variance", Balanced(4 * 0.12 * 0.88 * snr, 0.04), record, 500)


TABLES: dict[str, Callable[[], Iterator[Row]]] = {
    make.__name__: make
    for make in (noises, signal, signal_options, added_noise, needless_warnings, gains, weak_gains, lopsided)
}


def main() -> None:
    for name in sys.argv[1:] or TABLES:
        print(f"{name}\n\n{table(list(TABLES[name]()))}\n", flush=True)


if __name__ == "__main__":
    main()
