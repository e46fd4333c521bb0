"""`detect` and `plan` on the instrument of tests/microscope.py, which shares no code with them.

Run ``python benchmarks/nights.py [PART ...]``. The parts are reference, response, confirm, offsets, bounds and clean;
each takes a few minutes at most. The spin is ±4 mHz with a correlation time of 0.76 s. All figures are simulated, and
a count of k has a standard error of about √k.
"""

import sys
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike
from scipy import stats

from oscar_lib import physical
from oscar_tool import Detection, detect, plan
from oscar_tool.analysis.pipeline import Pipeline
from oscar_tool.analysis.settings import Settings

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))
from microscope import Microscope

SPIN: dict[str, Any] = {"signal": 4e-3, "correlation_time": 0.76}
LOCK_IN: dict[str, Any] = SPIN | {"rate": 43}
FREQUENCY: dict[str, Any] = SPIN | {"stage": "frequency", "t_skip": 0.005, "rate": 1600}


def mean(values: ArrayLike) -> str:
    return f"{np.mean(np.asarray(values)):.3g} ± {stats.sem(values):.2g}"


def started(rate: float, **options: Any) -> Pipeline:
    """The pipeline of `detect`, for a record that is too long to hold, or that must stop at the very decision."""
    tested_rate = physical.baseband_rate(options["t_skip"]) if "t_skip" in options else rate
    settings = Settings(None, signal=4e-3, flip_prob=physical.flip_prob(0.76, tested_rate), **options)
    return Pipeline(settings, settings.sprt(), rate)


def reference(rng: Generator) -> None:
    """Detector noise of 14.1 mHz/√Hz at the reference frequency, which rises as f."""
    microscope = Microscope(shift=0, detector=1e-4)
    pilots = {
        "cantilever": (20_000, microscope.motion(900, rng)),
        "frequency": (4000, microscope.frequency(3600, rng, 4000)),
    }
    for stage, (rate, pilot) in pilots.items():
        for waveform in ("square", "sine"):
            planned = plan(like=pilot, stage=stage, t_skip=0.005, rate=rate, reference=waveform, **SPIN)
            print(f"{stage}, {waveform}: plan --like gives {planned.h1.asn / microscope.reference / 3600:.2f} h")
            print(*planned.warnings, sep="\n")
    hours = []
    for _ in range(30):
        pipeline = started(4000, stage="frequency", t_skip=0.005, reference="sine")
        while not pipeline.stream.is_over:
            pipeline.update([replace(microscope, shift=4e-3).frequency(200, rng, 4000)])
        hours.append(pipeline.stream.n / 100 / 3600)
    print(f"frequency, sine: 30 runs with the spin took {mean(hours)} h")


def response(rng: Generator) -> None:
    """A two-pole filter in the demodulator, noise of 4 mHz/√Hz, and 40 records of 15 minutes with the spin."""
    for bandwidth in (100, 70):
        microscope = Microscope(thermal=4e-3, bandwidth=bandwidth)
        gain, delay = microscope.response
        choices = {"": {}, "--response": {"response": gain}, "both": {"response": gain, "reference": "sine"}}
        runs: dict[str, list[Detection]] = {name: [] for name in choices}
        for _ in range(40):
            record = microscope.frequency(900, rng)
            for name, options in choices.items():
                runs[name].append(detect(record, t_zero=delay, **FREQUENCY | options))
        for name, found in runs.items():
            misses = [run for run in found if run.decision == "H0"]
            unwarned = sum(not run.doubtful for run in misses)
            warned = sum(bool(run.warnings) for run in found)
            print(f"{bandwidth} Hz, {name or 'neither':10}: {len(misses)} missed, {unwarned} unwarned; {warned} warned")


def confirm(rng: Generator) -> None:
    """100 streams without a spin, with 1/f noise in X that equals the white noise at the spin's corner frequency."""
    microscope = Microscope(shift=0, thermal=8e-3)
    size = 1 << 19
    shape = np.sqrt(1 / (2 * np.pi * 0.76) / np.fft.rfftfreq(size, 1 / 43).clip(min=43 / size))
    false = provisional = at_decision = confirmed = 0
    for _ in range(100):
        pair = microscope.lock_in(size / 43, rng)
        pair[0] += np.fft.irfft(np.fft.rfft(microscope.lock_in(size / 43, rng)[0]) * shape)
        found = detect(pair, **LOCK_IN)
        if found.decision == "H1":
            stopped, read_on = (detect(pair[:, : times * found.n], **LOCK_IN) for times in (1, 10))
            false += 1
            provisional += stopped.provisional
            at_decision += not stopped.doubtful
            confirmed += not read_on.doubtful and not read_on.provisional
    print(f"{false} false spins; {provisional} provisional and {at_decision} unwarned at the decision")
    print(f"{confirmed} unwarned after ten times the samples")


def offsets(rng: Generator) -> None:
    """100 runs over four files of 10 minutes, in 12 mHz/√Hz. Each file has new offsets of the noise's own size."""
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{k}.npy") for k in range(4)]
        for shift, channels, drift in ((0, "XY", 0), (4e-3, "XY", 0), (0, "X", 0), (0, "XY", 0.003)):
            runs = []
            for _ in range(100):
                for path in paths:
                    pair = Microscope(shift, thermal=0.012).lock_in(600, rng)
                    pair[: len(channels)] += rng.normal(scale=0.056, size=(len(channels), 1))
                    pair[0] += np.cumsum(rng.normal(scale=drift / np.sqrt(43), size=pair.shape[1]))
                    np.save(path, pair.T)
                runs.append(detect(paths, **LOCK_IN))
            spins = [run for run in runs if run.decision == "H1"]
            trusted = sum(not run.doubtful for run in spins)
            warned = sum(bool(run.warnings) for run in runs)
            kind = f"shift {shift}, offsets in {channels}, drift in X {drift}"
            print(f"{kind}: {len(spins)} spins, {trusted} of them not doubtful; {warned} runs warned")


def bounds(rng: Generator) -> None:
    """Files of three hours in 8 mHz/√Hz, 50 of each kind, and one kind of 30 hours."""
    usual = Microscope(thermal=8e-3)
    kinds = {
        "as designed": (usual, 3),
        "for 30 hours": (usual, 30),
        "half as large": (replace(usual, shift=2e-3), 3),
        "five times as large": (replace(usual, shift=2e-2), 3),
        "behind four poles of 0.2 s": (replace(usual, time_constant=0.2), 3),
        "no spin": (replace(usual, shift=0), 3),
    }
    for name, (microscope, hours) in kinds.items():
        runs = [detect(microscope.lock_in(hours * 3600, rng), **LOCK_IN) for _ in range(50)]
        for key in ("signal_bounds", "signal_bounds_all"):
            ends = np.array([(found.low, found.high) for run in runs if (found := getattr(run, key))])
            outside = np.sum((microscope.shift < ends[:, 0]) | (microscope.shift > ends[:, 1]))
            low, high = map(mean, 1000 * ends.T)
            print(f"{name}, {key}: {low} to {high} mHz; the truth is outside {outside} of {len(ends)}")


def clean(rng: Generator) -> None:
    """How many of 200 records have any warning. Their lengths run from 20 s to 10 minutes."""
    kinds = {
        "lock-in": (Microscope(thermal=5e-3), LOCK_IN),
        "frequency, white, square": (Microscope(thermal=5e-3), FREQUENCY),
        "frequency, white, sine": (Microscope(thermal=5e-3), FREQUENCY | {"reference": "sine"}),
        "frequency, drift and hum at 60 Hz": (Microscope(thermal=5e-3, drift=1, hum=(60, 0.1)), FREQUENCY),
        "the same at 50 Hz, in step with the reference": (Microscope(thermal=5e-3, drift=1, hum=(50, 0.1)), FREQUENCY),
        "frequency, detector noise, sine": (Microscope(detector=3e-5), FREQUENCY | {"reference": "sine"}),
    }
    for name, (microscope, options) in kinds.items():
        for shift in (0, 4e-3):
            instrument = replace(microscope, shift=shift)
            record = instrument.frequency if "stage" in options else instrument.lock_in
            warned = sum(bool(detect(record(20 * 30 ** rng.random(), rng), **options).warnings) for _ in range(200))
            print(f"{name}, shift {shift}: {warned} warned")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (reference, response, confirm, offsets, bounds, clean)}
    for part in [parts[name] for name in sys.argv[1:] or parts]:
        print(f"\n{part.__doc__}", flush=True)
        part(np.random.default_rng(1))
