"""Whether `plan` says how long `detect` takes, when both are given the same figures in hertz and seconds.

Every run goes through a file and the whole command. At baseband the noise comes from SciPy's filters, which neither
the planner nor the test uses. At the other stages it comes from `models.Cantilever`.
"""

import argparse
import math
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from oscar_lib._checks import Array
from oscar_lib.models import Cantilever
from oscar_lib.plots import table
from oscar_lib.simulation import standard_error
from oscar_tool import Detection, detect, plan

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from instrument import Instrument

DENSITY = 0.025  # Hz/√Hz
ERROR_RATE = 0.05
T_SKIP = 0.0125  # s
PILOT_CORRELATION_TIMES = 5000


@dataclass(frozen=True)
class Case:
    """A recording, and the spin to find in it."""

    name: str
    rate: float  #: Hz
    signal: float  #: Hz
    correlation_time: float = 0.76  #: s
    stage: str = "baseband"
    time_constant: float = 0.0  #: of each of a lock-in's four poles, s
    corner: float = 0.0  #: below which 1/f noise exceeds the white, Hz

    def options(self) -> dict[str, Any]:
        """Those that `plan` and `detect` share."""
        return {
            "signal": f"{1000 * self.signal:g}mHz",
            "correlation_time": self.correlation_time,
            "stage": self.stage,
            "t_skip": None if self.stage == "baseband" else T_SKIP,
            "pfa": ERROR_RATE,
            "pmiss": ERROR_RATE,
        }

    def chunks(self, signal: float, rng: np.random.Generator) -> Iterator[Array]:
        """An endless recording with a spin of that size, with a row for each channel."""
        scatter = DENSITY * math.sqrt(self.rate / 2)
        if self.stage == "baseband":
            instrument = Instrument(self.time_constant * self.rate, self.corner / self.rate)
            pairs = instrument.chunks(self.correlation_time * self.rate, rng)
            return (scatter * noise + signal * spin for noise, spin in pairs)
        cantilever = Cantilever(self.rate, 0.27 * self.rate, T_SKIP, signal, 1 / (2 * self.correlation_time), scatter)
        draw = cantilever.deviation if self.stage == "frequency" else cantilever.output
        return (chunk[None] for chunk in draw(10**15, rng))


CASES = [
    Case("white", 43, 0.012),
    Case("four poles of 30 ms", 100, 0.012, time_constant=0.03),
    Case("four poles of 1 s", 100, 0.008, correlation_time=10, time_constant=1),
    Case("1/f below 0.3 Hz", 43, 0.024, corner=0.3),
    Case("white, strong spin", 43, 0.08),
    Case("frequency stage", 660, 0.024, stage="frequency"),
    Case("cantilever stage", 2600, 0.04, stage="cantilever"),
]


class Recorder:
    """Cuts files from an endless recording. Two reference periods must be whole samples, so each starts in phase."""

    def __init__(self, case: Case, chunks: Iterator[Array], path: Path) -> None:
        self._case = case
        self._chunks = chunks
        self._path = path
        self._held = next(chunks)
        self._whole = 1 if case.stage == "baseband" else round(4 * T_SKIP * case.rate)  # samples in two periods

    def file(self, samples: int) -> Path:
        """Write the next samples, without using them up."""
        while self._held.shape[1] < samples:
            self._held = np.hstack([self._held, next(self._chunks)])
        channels = dict(zip("xy", self._held[:, :samples], strict=False))
        np.savez(self._path, rate=self._case.rate, unit="Hz", allow_pickle=False, **channels)
        return self._path

    def run(self, samples: int) -> Detection:
        """Test the next samples, and twice as many for as long as that leaves the test undecided."""
        while (found := detect(self.file(samples), **self._case.options())).decision == "undecided":
            samples *= 2
        self._held = self._held[:, found.input_samples // self._whole * self._whole :]
        return found


def compare(case: Case, runs: int, path: Path, rng: np.random.Generator) -> Iterator[dict[str, str]]:
    """A row without a spin, and one with."""
    pilot_samples = round(PILOT_CORRELATION_TIMES * case.correlation_time * case.rate)
    plans = {"--like": plan(like=Recorder(case, case.chunks(0.0, rng), path).file(pilot_samples), **case.options())}
    if not case.corner:
        plans["--noise-density"] = plan(noise_density=f"{DENSITY}Hz", rate=case.rate, **case.options())
    for truth, signal, wrong in (("h0", 0.0, "H1"), ("h1", case.signal, "H0")):
        planned = {name: found.to_dict()[truth]["asn_seconds"] for name, found in plans.items()}
        recorder = Recorder(case, case.chunks(signal, rng), path)
        results = [recorder.run(round(2 * planned["--like"] * case.rate)) for _ in range(runs)]
        seconds = np.array([result.seconds for result in results])
        bounds = [result.signal_bounds for result in results if result.signal_bounds]
        yield {
            "recording": case.name,
            "spin": f"{1000 * signal:g} mHz",
            "detect took": f"{seconds.mean():,.0f} s ± {standard_error(seconds) / seconds.mean():.0%}",
            "--noise-density": "",
            **{name: f"{time / seconds.mean() - 1:+.0%}" for name, time in planned.items()},
            "wrong": str(sum(result.decision == wrong for result in results)),
            "bounds missed": str(sum(not each.low <= 1000 * signal <= each.high for each in bounds)),
            "warned": str(sum(bool(result.warnings) for result in results)),
        }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=150, help="under each hypothesis")
    parser.add_argument("--cases", type=int, nargs="+", default=range(len(CASES)), help="only these, counted from 0")
    arguments = parser.parse_args()
    rows: list[dict[str, str]] = []
    with tempfile.TemporaryDirectory() as folder:
        for k in arguments.cases:
            rows += compare(CASES[k], arguments.runs, Path(folder, "run.npz"), np.random.default_rng(k))
    print(
        f"Each plan's mean time over that of {arguments.runs} runs, less 1; error rates {ERROR_RATE}\n\n{table(rows)}"
    )
