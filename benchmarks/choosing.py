"""The conditions under which the comparisons in docs/choosing.md hold. These are some of that page's tables.

Name the parts to run, out of bank, balanced and unequal. By default all run, which takes about a minute.
The rows for real signals need ../shared/recordings, and are left out without it.
"""

import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from oscar_lib import SPRT
from oscar_lib.simulation import Simulation
from oscar_lib.stats.base import Statistic
from oscar_lib.tables import Table
from oscar_methods import Balanced, Bank, Entry, Telegraph, race

RECORDINGS = Path(__file__).resolve().parents[2] / "shared/recordings"
#: For each real two-level signal, from a fit of two states: the mean of its two flip probabilities, and the standard
#: deviation of its own noise.
DOTS = {"qtt_elzerman_rts": (0.0167, 0.087), "qtt_rts": (0.0006, 0.010)}
Row = dict[str, Any]


def times_as_long(name: str, slow: Simulation, quick: Simulation) -> Row:
    """The ratio of two mean lengths, and its standard error."""
    ratio = slow.asn / quick.asn
    return {name: ratio, f"{name}_se": ratio * np.hypot(slow.asn_se / slow.asn, quick.asn_se / quick.asn)}


def missed(name: str, trials: Simulation) -> Row:
    """The share of trials that accepted H0, and its standard error."""
    return {name: 1 - trials.p_accept_h1, f"{name}_se": trials.p_se}


def bank(rng: np.random.Generator, trials: int = 200) -> Iterator[Row]:
    """The default bank against a `Telegraph` that is told the flip probability, also below the bank's grid."""
    flip_probs = (1e-5, 1e-4, 1e-3, 1e-2)
    for snr_db in (-20, -30):
        snr = 10 ** (snr_db / 10)
        test = SPRT(Bank.grid(snr))
        entries: dict[Any, Entry] = {"bank, no spin": Entry(test, trials, 0.0, 0.5)}
        for p in flip_probs:
            told = SPRT(Telegraph(snr, p))
            entries["bank", p] = Entry(test, 2 * trials, snr, p)
            entries["told", p] = Entry(told, 2 * trials, snr, p)
            entries["told, no spin", p] = Entry(told, 2 * trials, 0.0, p)
        runs = race(entries, rng)
        for p in flip_probs:
            row: Row = {"SNR, dB": snr_db, "flip probability": p}
            row |= times_as_long("to find a spin", runs["bank", p], runs["told", p])
            yield row | times_as_long("to rule one out", runs["bank, no spin"], runs["told, no spin", p])


def buried(statistic: Statistic, signal: np.ndarray, noise_sd: float, trials: int, rng: Any) -> Simulation:
    """Trials on `signal`, each from a random start and in fresh white noise. The signal repeats if it runs out."""
    results = []
    for _ in range(trials):
        stream = SPRT(statistic).start()
        start = rng.integers(signal.size)
        while not stream.is_over:
            size = 500 + stream.n // 4
            channels = rng.normal(0, noise_sd, (statistic.channels, size))
            channels[0] += signal.take(start + stream.n + np.arange(size), mode="wrap")
            stream.update(*channels)
        results.append((stream.n, stream.result.decision == "H1", stream.llr))
    return Simulation(*map(np.array, zip(*results, strict=True)))


def quantum_dot(name: str, snr: float, part: Callable[[np.ndarray], np.ndarray] = np.asarray) -> tuple[Any, float]:
    """A real signal less its mean, scaled to the variance `snr`; and the noise that brings its own up to 1."""
    record = part(np.load(RECORDINGS / f"{name}.npz")["signal"].astype(float))
    _, own_noise = DOTS[name]
    scale = np.sqrt(snr / (record.var() - own_noise**2))
    return scale * (record - record.mean()), np.sqrt(1 - (scale * own_noise) ** 2)


def two_levels(share_up: float, flip_prob: float, rng: np.random.Generator, flips: int = 20_000) -> np.ndarray:
    """A signal of ±1 that is up for this share of the time. The mean of its two flip probabilities is `flip_prob`."""
    leaving = 2 * flip_prob * np.array([1 - share_up, share_up])
    stays = rng.geometric(leaving, (flips // 2, 2))
    return np.repeat(np.tile([1.0, -1.0], flips // 2), stays.ravel())


def balanced(rng: np.random.Generator, trials: int = 300) -> Iterator[Row]:
    """How many times as long `Balanced` takes to find a spin as `Telegraph` does, with and without the noise level."""

    def compare(name: str, snr: float, flip_prob: float, signal: np.ndarray, noise_sd: float) -> Row:
        statistics = Balanced(snr, flip_prob), Telegraph(snr, flip_prob), Telegraph(snr, flip_prob, None)
        ours, known, unknown = (buried(statistic, signal, noise_sd, trials, rng) for statistic in statistics)
        row = {"signal": name, "SNR": snr, "flip probability": flip_prob, "length": ours.asn, "length_se": ours.asn_se}
        return row | times_as_long("level known", ours, known) | times_as_long("level unknown", ours, unknown)

    for snr, flip_prob in ((0.01, 0.04), (0.1, 0.04), (1.0, 0.04), (0.01, 0.0006), (0.1, 0.0006)):
        signal = np.sqrt(snr) * two_levels(0.5, flip_prob, rng, flips=int(5e6 * flip_prob))
        yield compare("simulated", snr, flip_prob, signal, 1.0)
    if RECORDINGS.is_dir():
        for name, (flip_prob, _) in DOTS.items():
            for snr in (0.01, 0.1):
                yield compare(name, snr, flip_prob, *quantum_dot(name, snr))


def unequal(rng: np.random.Generator, trials: int = 400) -> Iterator[Row]:
    """The share of signals missed, if they spend less time in one state than in the other."""

    def compare(name: str, snr: float, flip_prob: float, signal: np.ndarray, noise_sd: float = 1.0) -> Row:
        row: Row = {"signal": name, "SNR": snr, "flip probability": flip_prob}
        for statistic in (Telegraph(snr, flip_prob, None), Balanced(snr, flip_prob)):
            row |= missed(type(statistic).__name__, buried(statistic, signal, noise_sd, trials, rng))
        return row

    for snr, flip_prob in ((0.1, 0.0006), (0.03, 0.04)):
        for share_up in (0.5, 0.12):
            levels = two_levels(share_up, flip_prob, rng, flips=int(5e6 * flip_prob))
            yield compare(f"up {share_up:.0%}, levels ±A", snr, flip_prob, np.sqrt(snr) * levels)
            if share_up != 0.5:
                centred = np.sqrt(snr) * (levels - levels.mean()) / levels.std()
                yield compare(f"up {share_up:.0%}, mean removed", snr, flip_prob, centred)
    if RECORDINGS.is_dir():
        flip_prob, _ = DOTS["qtt_rts"]
        yield compare("qtt_rts, up 24%", 0.1, flip_prob, *quantum_dot("qtt_rts", 0.1))
        last_eighth = quantum_dot("qtt_rts", 0.1, lambda record: np.array_split(record, 8)[-1])
        yield compare("its last eighth, up 13%", 0.1, flip_prob, *last_eighth)


if __name__ == "__main__":
    parts = {"bank": bank, "balanced": balanced, "unequal": unequal}
    if unknown := set(sys.argv[1:]) - set(parts):
        sys.exit(f"no part {unknown.pop()!r}; the parts are {', '.join(parts)}")
    for part in sys.argv[1:] or parts:
        print(Table(parts[part](np.random.default_rng(20))), end="\n\n", flush=True)
