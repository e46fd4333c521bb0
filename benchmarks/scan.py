"""What a scan saves against a raster, and what its bookkeeping costs. docs/scan.md gives the conclusions.

Name the parts to run, out of cost, overhead, gain, early, balanced, warnings and plans. By default all run, which
takes about ten minutes. Costs are CPU time.
"""

import math
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.signal import freqz

from oscar_lib import SPRT, Energy, Fisher, fixed_sample_size, physical
from oscar_lib.chain import lowpass
from oscar_lib.models import Baseband
from oscar_lib.noise import NOISES
from oscar_lib.simulation import standard_error
from oscar_lib.stats.base import Statistic
from oscar_lib.tables import Table
from oscar_methods import Balanced, BalancedSignal, Bank, Filtered, Scan, Telegraph, plan
from oscar_methods.imaging.image_check import ImageCheck

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from instrument import Instrument, whole_scan

SNR, FLIP_PROB, PIXELS, ERROR, CHUNK = 0.01, 0.04, 1024, 0.02, 250
Row = dict[str, Any]


def cost(rng: np.random.Generator, steps: int = 5000) -> Iterator[Row]:
    """With every pixel open and the tip moving at each step, beside a search of the ratios for their highest."""
    for pixels in (100, 1000, 10_000, 100_000):
        scan = Scan(Energy(1e-3), pixels, min_dwell=1)
        for pixel, x in enumerate(rng.standard_normal(pixels)):
            scan.update(pixel, x)
        llr, places, chunks = scan.llr, rng.integers(pixels, size=steps).tolist(), rng.standard_normal((steps, 1))
        spent = np.zeros(3)
        for pixel, chunk in zip(places, chunks, strict=True):
            start = time.process_time()
            scan.update(pixel, chunk)
            updated = time.process_time()
            scan.next()
            asked = time.process_time()
            llr.argmax()
            spent += asked - updated, updated - start, time.process_time() - asked
        yield {"pixels": pixels} | dict(zip(("next, µs", "update, µs", "argmax, µs"), spent / steps * 1e6, strict=True))


def image(
    scan: Scan, truth: np.ndarray, noise: str, rng: np.random.Generator, chunk: int, until: float = np.inf
) -> Scan:
    """Run to the end, or `until` that many samples a pixel. Each visit finds the spin in a new state."""
    tip = None
    while scan.measured < until * truth.size and (pixel := scan.next()) is not None:
        if pixel != tip:
            tip, source = pixel, Baseband(truth[pixel], FLIP_PROB, rng=rng, noise=noise)
        scan.update(pixel, *source.draw(chunk, scan.test.statistic.channels))
    return scan


def study(
    statistic: Statistic,
    rasters: tuple[float, float],
    rng: np.random.Generator,
    *,
    images: int = 1,
    spins: int = 20,
    strength: float = 1.0,
    pixels: int = PIXELS,
    noise: str = "white",
    chunk: int = CHUNK,
    min_dwell: int | None = None,
) -> Row:
    """`rasters` are the dwells of the paper's fixed-size test and of the best one. Every sample given counts."""
    truth = np.zeros(pixels)
    truth[rng.choice(pixels, spins, replace=False)] = strength * statistic.snr
    scans = [image(Scan(statistic, pixels, min_dwell=min_dwell), truth, noise, rng, chunk) for _ in range(images)]
    found, each = np.array([scan.decisions == "H1" for scan in scans]), [scan.measured / pixels for scan in scans]
    # Pixels are independent, so the standard error of the total comes from their spread.
    n = np.array([scan.n for scan in scans])
    variance = sum(n[:, kind].var() * kind.sum() for kind in (truth > 0, truth == 0) if kind.any())
    mean, share = np.mean(each), np.sqrt(variance / images) / pixels / np.mean(each)
    row = {"samples a pixel": mean, "paper": rasters[0] / mean, "best": rasters[1] / mean}
    row |= {f"{key}_se": value * share for key, value in row.items()}
    return row | {
        "moves a pixel": np.mean([scan.moves for scan in scans]) / pixels,
        "missed": f"{np.sum(~found[:, truth > 0])} of {spins * images}",
        "false": f"{found[:, truth == 0].any(axis=1).sum()} of {images}",
        "warned": f"{sum(bool(scan.warnings) for scan in scans)} of {images}",
    }


def gain(rng: np.random.Generator) -> Iterator[Row]:
    spin = Telegraph(SNR, FLIP_PROB)
    cases: dict[str, dict[str, Any]] = {
        "2% occupied": {"images": 10},
        "20% occupied": {"spins": 205},
        "50% occupied": {"spins": 512},
        "all occupied": {"spins": PIXELS},
        "20% at half the SNR": {"spins": 205, "strength": 0.5},
        "16 pixels, one spin": {"pixels": 16, "spins": 1, "images": 50},
        "least dwell 4,000": {"min_dwell": 4000},
        "chunks of 20,000": {"chunk": 20_000},
    }
    for name, case in cases.items():
        test = Scan(spin, case.get("pixels", PIXELS)).test
        rasters = fixed_sample_size(test), Filtered(SNR, FLIP_PROB, keep_every=1).fixed_size(test.pfa, test.pmiss)
        yield {"case": name} | study(spin, rasters, rng, **case)


def early(rng: np.random.Generator, images: int = 10, spins: int = 20) -> Iterator[Row]:
    """The share of the spins that are among an image's 20 brightest pixels, after equal times."""
    spin, truth = Telegraph(SNR, FLIP_PROB), SNR * (np.arange(PIXELS) < spins)
    truths = [rng.permutation(truth) for _ in range(images)]
    scans = [(Scan(spin, PIXELS), Scan(spin, PIXELS, min_dwell=10**9)) for _ in truths]
    for until in (2000, 4000, 8000, 16_000):
        shares = []
        for truth, pair in zip(truths, scans, strict=True):
            maps = [image(scan, truth, "white", rng, 1000, until).llr for scan in pair]
            maps.append(np.array([spin.llr(*Baseband(snr, FLIP_PROB, rng=rng).draw(until))[-1] for snr in truth]))
            shares.append([np.mean(truth[np.argsort(-llr)[:spins]] > 0) for llr in maps])
            for scan in pair:
                scan.pause()
        row: Row = {"samples a pixel": until}
        for name, share in zip(("scan", "pixel after pixel", "raster"), np.transpose(shares), strict=True):
            row |= {name: share.mean(), f"{name}_se": share.std(ddof=1) / np.sqrt(images)}
        yield row


def _response(numerator: list[float], pole: float) -> np.ndarray:
    return np.abs(freqz(numerator, [1, -pole], 1 << 14)[1]) ** 2


def _snr_gain(passed: np.ndarray) -> float:
    """Of a filter with this power response, for the spin in white noise."""
    spin = _response([1], 1 - 2 * FLIP_PROB)
    return float(np.average(spin, weights=passed) / spin.mean())


def balanced(rng: np.random.Generator) -> Iterator[Row]:
    """Against two-channel rasters. The best one is allowed to undo the lock-in's filter, as if it knew it."""
    lockin, cutoff = _response([1], NOISES["lockin"].lockin_pole) ** 4, lowpass.matched_cutoff(FLIP_PROB)
    low_pass, pfa = _response([1, 1], lowpass.pole(cutoff)), ERROR / PIXELS
    for noise, snr, chunk in (("white", SNR, 250), ("lockin", SNR * _snr_gain(lockin), 250), ("lockin", SNR, 4000)):
        passed = lockin if noise == "lockin" else np.ones(lockin.size)
        before = snr / _snr_gain(passed)
        paper = lowpass.subsampling(cutoff) * Fisher(before * _snr_gain(passed * low_pass)).fixed_size(pfa, ERROR)
        rasters = paper, Filtered(before, FLIP_PROB, None, keep_every=1).fixed_size(pfa, ERROR)
        row = study(Balanced(snr, FLIP_PROB), rasters, rng, noise=noise, chunk=chunk)
        yield {"noise": noise, "snr": snr, "chunk": chunk} | row


def flawed_image(
    statistic: Statistic,
    rng: np.random.Generator,
    *,
    pixels: int = 64,
    spins: int = 0,
    strength: float = 1.0,
    noise: str = "white",
    gain: float = 1.0,
    tone: float = 0.0,
    offsets: float = 0.0,
    chunk: int = 1000,
    until: float = np.inf,
) -> tuple[bool, bool]:
    """Whether an image showed a false spin, and whether it had a warning.

    The in-phase channel is multiplied by `gain`, and has a `tone` of that amplitude at 0.01 cycles a sample. Each
    channel of each pixel has a random offset, with the standard deviation `offsets`. The scan is cut short at `until`
    samples a pixel.
    """
    truth = strength * statistic.snr * (rng.permutation(pixels) < spins)
    levels = rng.normal(0, offsets, (truth.size, 2))
    sources = {snr: Baseband(snr, FLIP_PROB, rng=rng, noise=noise) for snr in np.unique(truth)}
    scan = Scan(statistic, truth.size)
    while scan.measured < until * truth.size and (pixel := scan.next()) is not None:
        i, q = sources[truth[pixel]].draw(chunk, 2)
        i = gain * i
        if tone:
            i += tone * np.sin(2 * np.pi * 0.01 * (scan.measured + np.arange(chunk)))
        scan.update(pixel, i + levels[pixel, 0], q + levels[pixel, 1])
    return bool(np.any(scan.decisions[truth == 0] == "H1")), bool(scan.warnings)


def warnings(rng: np.random.Generator, images: int = 100) -> Iterator[Row]:
    """How many images show a false spin and how many have a warning, with a fault and without."""
    snr = 0.05
    usual = Balanced(snr, FLIP_PROB)
    large = {"pixels": 1024, "spins": 20, "chunk": 200}
    angles = Telegraph(snr, FLIP_PROB, None)
    cases: dict[str, tuple[Statistic, dict[str, Any]]] = {
        "gain 2.5% high": (usual, {"gain": 1.025}),
        "gain 1% high": (usual, {"gain": 1.01}),
        "gain 0.5% high": (usual, {"gain": 1.005}),
        "gain 2.5% high, 3 spins, offsets": (usual, {"gain": 1.025, "spins": 3, "offsets": 10.0}),
        "a tone of 0.2 in one channel": (usual, {"tone": 0.2}),
        "clean, offsets": (usual, {"offsets": 10.0}),
        "clean, 3 spins, offsets": (usual, {"spins": 3, "offsets": 10.0}),
        "clean, 32 spins at 10 times the SNR": (usual, {"spins": 32, "strength": 10.0}),
        "clean, 3 spins at 10 times, cut short": (usual, {"spins": 3, "strength": 10.0, "until": 1500}),
        "clean, 3 spins, lock-in noise": (Balanced(0.3, FLIP_PROB), {"spins": 3, "noise": "lockin"}),
        "clean, 3 spins, a bank": (Bank.grid(2 * snr, (0.01, 0.04), [1], member=Balanced), {"spins": 3}),
        "clean, 3 spins, Telegraph, chunks of 100": (angles, {"spins": 3, "chunk": 100}),
        "clean, 1,024 pixels, 20 spins": (Balanced(0.3, FLIP_PROB), large),
        "the same with Telegraph": (Telegraph(0.1, FLIP_PROB, None), large),
    }
    for name, (statistic, case) in cases.items():
        count = images // 4 if case is large else images
        false, warned = np.transpose([flawed_image(statistic, rng, **case) for _ in range(count)])
        counts = {"false": false.sum(), "false and unwarned": np.sum(false & ~warned), "warned": warned.sum()}
        yield {"case": name, "images": count} | counts


def plans(rng: np.random.Generator, pixels: int = 16, spins: int = 2, images: int = 16) -> Iterator[Row]:
    """Planned times over those of real scans, less 1, at 43 samples a second on the instrument of the tests."""
    correlation_time = 0.76 * 43
    flip_prob = physical.flip_prob(correlation_time, 1)
    white, lock_in = Instrument(), Instrument(time_constant=4.3)
    bank = Bank([BalancedSignal(0.15, flip_prob * each) for each in (0.3, 1, 3)])
    cases: dict[str, tuple[Statistic, float, Any]] = {
        "weak": (BalancedSignal(0.06, flip_prob), 0.06, white),
        "strong": (BalancedSignal(0.5, flip_prob), 0.5, white),
        "behind a lock-in": (BalancedSignal(0.08, flip_prob), 0.08, lock_in),
        "the same, any phase": (BalancedSignal(0.12, flip_prob, any_phase=True), 0.12, lock_in),
        "matched gains": (BalancedSignal(0.1, flip_prob, match_gains=True), 0.1, Instrument(gain=1.3)),
        "a bank": (bank, 0.15, white),
        "Telegraph": (Telegraph(0.1**2, flip_prob, None), 0.1, white),
        "Telegraph, strong": (Telegraph(0.5**2, flip_prob, None), 0.5, white),
    }
    for name, (statistic, level, instrument) in cases.items():
        noise = instrument.pilot(400_000, rng) if statistic.blockwise else "white"
        found = plan(SPRT(statistic), noise=noise, pixels=pixels, spins=spins)
        assert found.image and found.h1_flip_prob
        chunks = instrument.chunks(physical.correlation_time(found.h1_flip_prob, 1), rng)
        levels = level * (np.arange(pixels) < spins)
        chunk = math.ceil(min(found.h0.asn / 50, 128))  # the rest of the chunk in which a pixel is decided is lost
        n = np.array([whole_scan(Scan(statistic, pixels), chunks, levels, chunk).measured for _ in range(images)])
        excess = {"excess": found.image.n / n.mean() - 1, "excess_se": standard_error(n) / n.mean()}
        yield {"case": name, "hours": n.mean() / 43 / 3600} | excess


def overhead(rng: np.random.Generator, steps: int = 2000) -> Iterator[Row]:
    """The time that the spectrum for the warnings adds to a scan with `Balanced`, as the best of several runs."""
    for chunk in (1, 10, 50, 250, 1000):
        chunks = rng.standard_normal((min(steps, 200_000 // chunk), 2, chunk))
        best = {True: np.inf, False: np.inf}
        for checked in (True, False) * 5:
            scan = Scan(Balanced(0.05, FLIP_PROB), 64)
            if not checked:
                scan._check = ImageCheck(Energy(1.0))  # which does nothing, as that statistic has one channel
            start = time.process_time()
            for data in chunks:
                scan.update(scan.next() or 0, *data)
            scan._check._pass_on()
            best[checked] = min(best[checked], (time.process_time() - start) / len(chunks))
        yield {"chunk": chunk, "µs a chunk": 1e6 * best[True], "over the time without it": best[True] / best[False]}


if __name__ == "__main__":
    parts = {
        "cost": cost,
        "overhead": overhead,
        "gain": gain,
        "early": early,
        "balanced": balanced,
        "warnings": warnings,
        "plans": plans,
    }
    if unknown := set(sys.argv[1:]) - set(parts):
        sys.exit(f"no part {unknown.pop()!r}; the parts are {', '.join(parts)}")
    for part in sys.argv[1:] or parts:
        print(Table(parts[part](np.random.default_rng(12))), end="\n\n", flush=True)
