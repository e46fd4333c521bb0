"""How often `detect` announces a spin that is none without a warning, and how often it warns of a sound record.

Every record is run twice: as a file, which is checked to its end, and as a stream, which stops at the decision.
"""

import argparse
import math
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from scipy.signal import lfilter

from oscar_lib._checks import Array
from oscar_lib.models import Baseband, Spin
from oscar_lib.noise import NOISES, Noise
from oscar_lib.plots import Row, table
from oscar_methods import Balanced
from oscar_tool.analysis.diagnostics import Diagnosis
from oscar_tool.analysis.pipeline import Pipeline
from oscar_tool.analysis.settings import Settings

BLOCK = Balanced(0.05, 0.04).block
NAMES = ["x", "y"]
Rng = np.random.Generator
Fault = Callable[[Array, Array, float, Rng], tuple[Array, Array]]  # of white noise in two channels, and a strength


def poles(x: Array, time_constant: float) -> Array:
    """Through a lock-in's four poles."""
    pole = math.exp(-1 / time_constant)
    for _ in range(4):
        x = lfilter([1 - pole], [1, -pole], x)
    return x


def tone(n: int, rng: Rng, low: float = 0.003, high: float = 0.03, sweep: float = 0.0) -> Array:
    """Of amplitude 1, at a random frequency that rises by the share `sweep` over the record."""
    time = np.arange(n)
    frequency = math.exp(rng.uniform(math.log(low), math.log(high)))
    return np.sin(2 * np.pi * (frequency * time * (1 + sweep * time / (2 * n)) + rng.random()))


def resonance(n: int, ringing: float, rng: Rng, frequency: float = 0.01) -> Array:
    """Of variance 1, ringing for that many samples."""
    pole = np.exp(-1 / ringing + 2j * np.pi * frequency)
    kicks = rng.standard_normal(n + 1) + 1j * rng.standard_normal(n + 1)
    return lfilter([math.sqrt(1 - abs(pole) ** 2)], [1, -pole], kicks[1:], zi=kicks[:1])[0].real


def pink(n: int, rng: Rng) -> Array:
    """With the density 1 / f."""
    frequency = np.fft.rfftfreq(n)
    frequency[0] = math.inf
    return np.fft.irfft(np.fft.rfft(rng.standard_normal(n)) / np.sqrt(frequency), n)


def shared_tone(i: Array, q: Array, size: float, rng: Rng) -> tuple[Array, Array]:
    hum = size * tone(i.size, rng)
    return i + hum, q + hum


def unequal_hum(i: Array, q: Array, size: float, rng: Rng) -> tuple[Array, Array]:
    hum = size * tone(i.size, rng)
    return i + 1.2 * hum, q + hum


def turning_hum(cycles: float, apart_deg: float = 90.0) -> Fault:
    """As mains hum leaves a lock-in: in both channels, a quarter cycle apart, with that many `cycles` a `BLOCK`."""

    def fault(i: Array, q: Array, size: float, rng: Rng) -> tuple[Array, Array]:
        angle = 2 * np.pi * (cycles * np.arange(i.size) / BLOCK + rng.random())
        return i + size * np.cos(angle), q + size * np.cos(angle - math.radians(apart_deg))

    return fault


def any_turning_hum(i: Array, q: Array, size: float, rng: Rng) -> tuple[Array, Array]:
    return turning_hum(BLOCK * 10 ** rng.uniform(-2.5, -1.5))(i, q, size, rng)


FAULTS: dict[str, Fault] = {
    "gain": lambda i, q, size, rng: (i * (1 + size), q),
    "gain, behind four poles of 2 samples": lambda i, q, size, rng: (poles(i, 2) * (1 + size), poles(q, 2)),
    "gain, with spikes": lambda i, q, size, rng: (rng.standard_t(3, i.size) * (1 + size), rng.standard_t(3, i.size)),
    "tone in X": lambda i, q, size, rng: (i + size * tone(i.size, rng), q),
    "tone in both": shared_tone,
    "tone in both, a fifth larger in X": unequal_hum,
    "turning hum": any_turning_hum,
    **{f"turning hum, {cycles:g} cycles a block": turning_hum(cycles) for cycles in (0.25, 0.5, 1, 1.005, 1.5, 2)},
    "hum 30° apart, 1 cycle a block": turning_hum(1, 30),
    "tone in X that sweeps by 30%": lambda i, q, size, rng: (i + size * tone(i.size, rng, sweep=0.3), q),
    "resonance in each, ringing for 20,000": lambda i, q, size, rng: (
        i + math.sqrt(size) * resonance(i.size, 20_000, rng),
        q + math.sqrt(size) * resonance(i.size, 20_000, rng),
    ),
    "band in X, ringing for 200": lambda i, q, size, rng: (i + math.sqrt(size) * resonance(i.size, 200, rng), q),
    "random walk in X": lambda i, q, size, rng: (i + size * np.cumsum(rng.standard_normal(i.size)), q),
    "1/f noise in X": lambda i, q, size, rng: (i + math.sqrt(size) * pink(i.size, rng), q),
    "two-level noise in X": lambda i, q, size, rng: (i + math.sqrt(size) * Spin(0.04, rng=rng).draw(i.size), q),
    "fast pickup in Y": lambda i, q, size, rng: (i, q + size * tone(i.size, rng, 0.2, 0.45)),
}


@dataclass(frozen=True)
class Setup:
    """A test, and the length of its records."""

    name: str
    settings: Settings
    n: int
    control: bool = False

    def draw(self, fault: str, size: float, rng: Rng) -> tuple[Array, Array]:
        """A record without a spin, with that one of `FAULTS`."""
        i, q = rng.standard_normal((2, self.n))
        return FAULTS[fault](i, q, size, rng)

    def read(self, i: Array, q: Array, n: int) -> Pipeline:
        """A run that has read the first `n` pairs."""
        pipeline = Pipeline(self.settings, self.settings.sprt(), None, self.control)
        pipeline.update([np.ascontiguousarray(i[:n]), np.ascontiguousarray(q[:n])])
        return pipeline

    def run(self, i: Array, q: Array) -> tuple[str, Diagnosis, Diagnosis]:
        """The decision, and what the checks make of the file and of the stream."""
        file = self.read(i, q, i.size)
        stream = self.read(i, q, file.stream.n)
        return file.stream.result.decision, file.diagnose(NAMES), stream.diagnose(NAMES)


def setup(snr: float, n: int, flip_prob: float | None = 0.04, control: bool = False, **options: Any) -> Setup:
    parts = [f"snr {snr:g}", *([] if flip_prob else ["bank"]), *options, *(["control"] if control else [])]
    return Setup(", ".join(parts), Settings(snr, "balanced", flip_prob=flip_prob, **options), n, control)


def false_spins(runs: int, rng: Rng) -> Iterator[Row]:
    long = setup(0.01, 2**18)
    one = setup(0.05, 2**15)
    bank = setup(0.05, 2**17, None)
    strict = setup(0.05, 2**16, pfa=0.001)
    cases = [
        (long, "gain", [0.025]),
        (setup(0.06, 2**18), "gain, behind four poles of 2 samples", [0.05]),
        (long, "tone in X", [0.1, 0.3]),
        (setup(0.01, 2**18, any_phase=True), "tone in both", [0.3]),
        (long, "resonance in each, ringing for 20,000", [0.03]),
        (one, "gain", [0.01, 0.02, 0.04, 0.1, 1.0]),
        (one, "gain, with spikes", [0.03, 0.1]),
        (one, "tone in X", [0.1, 0.2, 3.0]),
        (one, "tone in both, a fifth larger in X", [0.3, 1.0]),
        (one, "tone in X that sweeps by 30%", [0.15, 0.5]),
        (one, "band in X, ringing for 200", [0.008, 0.015, 0.05]),
        (one, "random walk in X", [0.02, 0.1]),
        (one, "1/f noise in X", [0.002, 0.003, 0.005, 0.01]),
        (setup(0.05, 2**13), "gain", [0.04]),
        (setup(0.05, 2**13), "1/f noise in X", [0.003, 0.01]),
        (strict, "gain", [0.06]),
        (strict, "tone in X", [0.2]),
        (strict, "1/f noise in X", [0.003]),
        (setup(0.05, 2**15, control=True), "gain", [0.05]),
        (setup(0.05, 2**15, match_gains=True), "fast pickup in Y", [0.2, 0.5]),
        (bank, "gain", [0.02, 0.06]),
        (bank, "tone in X", [0.2]),
        (bank, "random walk in X", [0.004, 0.03]),
        (bank, "1/f noise in X", [0.0003, 0.001, 0.002, 0.01]),
        (setup(0.05, 2**15, None), "1/f noise in X", [0.002]),
    ]
    for test, name, sizes in cases:
        for size in sizes:
            yield count_false_spins(test, name, size, runs, rng)


def count_false_spins(test: Setup, name: str, size: float, runs: int, rng: Rng) -> Row:
    counts: Counter[str] = Counter()
    for _ in range(runs):
        decision, file, stream = test.run(*test.draw(name, size, rng))
        if decision == "H1":
            counts.update({"false spins": 1, "unwarned, file": not file.doubts, "unwarned, stream": not stream.doubts})
    row = {"fault": name, "size": size, "test": test.name, "pairs": test.n, "runs": runs}
    return row | {key: int(counts[key]) for key in ("false spins", "unwarned, file", "unwarned, stream")}


def hum(runs: int, rng: Rng) -> Iterator[Row]:
    """Hum that reaches the two channels at different phases."""
    for name in FAULTS:
        if "hum" in name:
            for size in (0.15, 0.3, 1.0):
                yield count_false_spins(setup(0.05, 2**16), name, size, runs, rng)


def reading_on(runs: int, rng: Rng) -> Iterator[Row]:
    """Unwarned false spins with 1/f noise in X, if so many times the samples used are read."""
    test = setup(0.05, 2**18)
    for size in (0.003, 0.01, 0.03):
        counts: Counter[str] = Counter()
        for _ in range(runs):
            i, q = test.draw("1/f noise in X", size, rng)
            result = test.settings.sprt().run(i, q)
            if result.decision == "H1":
                counts["false spins"] += 1
                for factor in (1, 4, 10):
                    counts[f"unwarned, {factor} times"] += not test.read(i, q, factor * result.n).diagnose(NAMES).doubts
        yield {"size": size, "runs": runs} | dict(counts)


def on_and_off(x: Array, visit: int, rng: Rng) -> tuple[Array, Array]:
    """Cut one channel into pairs of visits, and let a coin say which of each pair has the spin switched on."""
    pairs = x[: x.size // (2 * visit) * 2 * visit].reshape(-1, 2, visit)
    heads = rng.integers(2, size=(len(pairs), 1))
    return np.where(heads, pairs[:, 0], pairs[:, 1]).ravel(), np.where(heads, pairs[:, 1], pairs[:, 0]).ravel()


def by_coin(runs: int, rng: Rng) -> Iterator[Row]:
    """Spin-on against spin-off, in an order chosen by coin. Only X is used."""
    test = setup(0.05, 2**16, control=True)
    sprt = test.settings.sprt()
    faults = {"gain": 0.0, "tone in X": 0.3, "turning hum, 1 cycles a block": 0.3, "band in X, ringing for 200": 0.05}
    faults |= {"random walk in X": 0.1, "1/f noise in X": 0.01, "two-level noise in X": 0.05}
    for (name, size), blocks in product(faults.items(), (1, 8)):
        false, missed, warned, used = [], [], [], []
        for run in range(5 * runs):
            on, off = on_and_off(test.draw(name, size, rng)[0], blocks * BLOCK, rng)
            with_spin = sprt.run(on + math.sqrt(0.05) * Spin(0.04, rng=rng).draw(on.size), off)
            false.append(sprt.run(on, off).decision == "H1")
            missed.append(with_spin.decision == "H0")
            used.append(2 * with_spin.n)
            if run < runs:
                warned.append(bool(test.read(on, off, on.size).diagnose(NAMES).warnings))
        row = {"fault": name if size else "none", "blocks a visit": blocks, "runs": 5 * runs}
        row |= {"false spins": sum(false), "misses": sum(missed), "samples of X, H1": round(np.mean(used))}
        yield row | {f"warned, of {runs}": sum(warned)}


def unequal_drift(runs: int, rng: Rng) -> Iterator[Row]:
    """X drifts three times as much as Y, which can only favour a spin."""
    test = setup(0.05, 2**16)
    for step, snr in product((0.03, 0.06), (0.0, 0.05)):
        counts: Counter[str] = Counter()
        for _ in range(runs):
            walks = np.cumsum(rng.normal(0, [[step], [step / 3]], (2, test.n)), axis=1)
            i, q = Baseband(snr, rng=rng).draw(test.n, 2) + walks
            found = test.read(i, q, test.n).diagnose(NAMES)
            counts.update({found.decision: 1, f"{found.decision}, doubtful": bool(found.doubts)})
        keys = "H0", "H0, doubtful", "H1", "H1, doubtful"
        yield {"step in X": step, "snr": snr, "runs": runs} | {key: int(counts[key]) for key in keys}


def at_minus_30_db(runs: int, rng: Rng) -> Iterator[Row]:
    for name, size in (("gain", 0.001), ("gain", 0.005), ("tone in X", 0.03)):
        yield count_false_spins(setup(0.001, 8 * 10**6), name, size, runs // 2, rng)


def sound_records(runs: int, rng: Rng) -> Iterator[Row]:
    """With no spin, the designed one, or one ten times as strong; of lengths from 1,000 to 260,000 pairs.

    A warning on a wrong answer is not needless, so those are also counted apart.
    """
    one = setup(0.05, 0)
    bank = setup(0.05, 0, None)
    tests = [one, bank, setup(0.05, 0, any_phase=True), setup(0.05, 0, match_gains=True)]
    # A test, a name, the noises, and any hum.
    cases: list[tuple[Setup, str, list[Noise], Fault | None]]
    cases = [(test, "each of NOISES", [*NOISES.values()], None) for test in tests]
    cases.append((setup(0.05, 0, 0.001), "each of NOISES, slow spin", [*NOISES.values()], None))
    cases.append((one, "white, with a shared hum", [Noise()], shared_tone))
    cases.append((one, "white, with a turning hum", [Noise()], any_turning_hum))
    for time_constant in (10, 100):
        noise = Noise(lockin_pole=math.exp(-1 / time_constant))
        cases.append((setup(0.05, 0, 0.1 / time_constant), f"four poles of {time_constant} samples", [noise], None))
    for test, name, noises, with_hum in cases:
        for factor in (0, 1, 10):
            counts = dict.fromkeys(("warned, file", "warned, stream", "of those files, wrong"), 0)
            for run in range(2 * runs):
                flip_prob = rng.choice(test.settings.flip_probs)
                source = Baseband(0.05 * factor, flip_prob, rng=rng, noise=noises[run % len(noises)])
                i, q = source.draw(int(2 ** rng.uniform(10, 18)), 2)
                decision, file, stream = test.run(*(with_hum(i, q, 1.0, rng) if with_hum else (i, q)))
                counts["warned, file"] += bool(file.warnings)
                counts["warned, stream"] += bool(stream.warnings)
                counts["of those files, wrong"] += bool(file.warnings) and decision == ("H0" if factor else "H1")
            yield {"noise": name, "test": test.name, "spin / design": factor, "runs": 2 * runs} | counts


def slowest_spin(runs: int, rng: Rng) -> Iterator[Row]:
    """The designed spin, at the slowest rate that a bank tries."""
    test = setup(0.05, 2**16, None)
    found = [test.run(*Baseband(0.05, 0.001, rng=rng).draw(test.n, 2))[1:] for _ in range(2 * runs)]
    file, stream = (sum(bool(diagnosis.warnings) for diagnosis in each) for each in zip(*found, strict=True))
    yield {"runs": 2 * runs, "warned, file": file, "warned, stream": stream}


def slow_filters(runs: int, rng: Rng) -> Iterator[Row]:
    """The designed spin, whose correlation time is 50 samples."""
    test = setup(0.5, 2**16, 0.01)
    for time_constant in (12, 25, 35, 50, 100):
        warned = 0
        for _ in range(runs // 2):
            i, q = poles(rng.standard_normal((2, test.n)), time_constant)
            spin = poles(Spin(0.01, rng=rng).draw(test.n), time_constant)
            warned += bool(test.run(i + math.sqrt(0.5) * q.std() / spin.std() * spin, q)[1].warnings)
        yield {"time constant": time_constant, "runs": runs // 2, "warned, file": warned}


def main() -> None:
    every = [false_spins, hum, reading_on, by_coin, unequal_drift, at_minus_30_db]
    every += [sound_records, slowest_spin, slow_filters]
    studies = {study.__name__: study for study in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"of {', '.join(studies)}; by default all")
    parser.add_argument("--runs", type=int, default=100)
    options = parser.parse_args()
    for name in options.studies or studies:
        rows = list(studies[name](options.runs, np.random.default_rng(1)))
        print(f"{name.replace('_', ' ')}\n\n{table(rows)}\n", flush=True)


if __name__ == "__main__":
    main()
