"""The whole chain, from a recording's samples to the test, as one object that can be saved."""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np

from oscar_lib._checks import Array
from oscar_lib.chain.lowpass import LowPass, Subsampler, subsampling
from oscar_lib.chain.snr import SnrEstimator
from oscar_lib.chain.stage import Stateful
from oscar_lib.sprt import SPRT, Stream
from oscar_lib.stats.base import Data
from oscar_methods.bounds import Bounds, SnrBounds
from oscar_methods.spectrum import Spectrum

from . import octaves
from .diagnostics import Checks, Diagnosis
from .front import first_out_rate
from .monitor import Monitor
from .settings import Settings

_WORTH_A_THREAD = 1 << 16  # samples


class Evidence(Stateful):
    """The log-likelihood ratio at every `step`-th sample: at most 2048 points, and 256 once the run is long."""

    carried = ("step", "values")
    _TRACED = 1 << 14  # samples; recording the ratio at every one is slow

    def __init__(self) -> None:
        self.step, self.values = 1, np.empty(0)

    def follow(self, stream: Stream, data: Data) -> int:
        """Feed `stream` up to its decision, and return how many samples it used."""
        first = stream.n
        while (start := stream.n - first) < data[0].size and not stream.is_over:
            before, traced = stream.n, stream.n < self._TRACED
            size = self._TRACED - before if traced else self.step - before % self.step
            piece = tuple(x[start : start + size] for x in data)
            trace = np.empty(piece[0].size * traced)
            stream.feed(piece, trace)
            if traced:
                self.values = np.append(self.values, trace[(-1 - before) % self.step : stream.n - before : self.step])
            elif stream.n % self.step == 0:
                self.values = np.concatenate((self.values, (stream.llr,)))
            while self.values.size > (2048 if stream.n <= self._TRACED else 256):
                self.step, self.values = 2 * self.step, self.values[1::2].copy()
        return stream.n - first


class Pipeline:
    """Takes blocks of the recording's channels. Its state does not depend on how they were cut.

    `test` gives the error rates, the deadline and any thresholds. Its statistic is designed anew, for the
    SNR that the chain keeps. With `control`, the second channel of each block is a recording of its own.
    """

    def __init__(self, settings: Settings, test: SPRT, rate: float | None, control: bool = False) -> None:
        self.settings, self.rate, self.control, self._test = settings, rate, control, test
        self._out_rates = settings.out_rates(rate)
        self._design(self._out_rates[0])
        self.snr = SnrEstimator(test.statistic.known_noise)
        self.evidence = Evidence()
        self.spectrum = Spectrum()
        self._octaves: list[list[float]] | None = None  # the spectrum of what a state of format 2 had counted
        self.raw, self.tested = [Monitor(), Monitor()], [Monitor(), Monitor()]
        cutoff = settings.cutoff
        self.filters = [] if cutoff is None else [(LowPass(cutoff), Subsampler(subsampling(cutoff))) for _ in "iq"]
        self._direct = not self.fronts and not self.filters

    def _design(self, out_rate: float | None, snr: float | None = None) -> None:
        settings, self.out_rate = self.settings, out_rate
        self.fronts = [settings.front(self.rate, out_rate) for _ in range(1 + self.control) if settings.t_skip]
        if snr is None:
            snr = settings.arriving_power(self.fronts[0], self.control) if self.fronts else settings.power
        self.design_snr, test = snr, replace(self._test, statistic=settings.statistic(snr))
        self.stream = (test if test.thresholds else settings.calibrated(test)).start()
        self.bounds = SnrBounds(self.stream)

    def _parts(self) -> dict[str, Stateful | SnrBounds | Spectrum]:
        parts: dict[str, Any] = {"test": self.stream, "snr": self.snr, "evidence": self.evidence}
        parts |= {"bounds": self.bounds, "spectrum": self.spectrum}
        for prefix, front in zip(("", "control_"), self.fronts, strict=False):
            parts |= {f"{prefix}estimator": front.estimator, f"{prefix}correlator": front.correlator}
        for k, side in enumerate("iq"):
            parts |= {f"raw_{side}": self.raw[k], f"tested_{side}": self.tested[k]}
            if self.filters:
                parts |= {f"lowpass_{side}": self.filters[k][0], f"subsampler_{side}": self.filters[k][1]}
        return {name: part for name, part in parts.items() if part is not None}

    def state(self) -> dict[str, Any]:
        design = {"out_rate": self.out_rate, "snr": self.design_snr}
        parts = {name: part.state() for name, part in self._parts().items()}
        return {"design": design, "octaves": self._octaves} | parts

    def restore(self, state: dict[str, Any]) -> None:
        """An older state goes on with the design that it had then. The parts that it lacks start now."""
        design = state.get("design") or {"out_rate": self.settings.out_rate, "snr": self.settings.snr}
        if self.out_rate and not design["out_rate"]:
            design["out_rate"] = first_out_rate(self.rate or 0.0, self.settings.t_skip or 0.0)
        self._design(**design)
        self._octaves = state.get("octaves")
        for name, part in self._parts().items():
            if "design" in state or name in state:
                part.restore(state[name])

    def update(self, block: list[Array]) -> None:
        self._pass_on(self._demodulate(block) if self.out_rate else block)

    def flush(self) -> None:
        """At the very end, release what the lock-in held back from a record too short for its search."""
        if self.out_rate:
            self._pass_on(self._demodulate([np.empty(0)] * len(self.fronts), last=True))

    def _demodulate(self, block: list[Array], last: bool = False) -> list[Array]:
        """If the carrier turns out to leave no room for the default output rate, start again at a lower one."""
        stages = [(front.estimator, x) for front, x in zip(self.fronts, block, strict=False) if front.estimator]
        held = [stage.held for stage, _ in stages]
        try:
            return [np.r_[stage.update(x), stage.flush() if last else []] for stage, x in stages]
        except ValueError:
            lower = [out_rate for out_rate in self._out_rates if (out_rate or 0) < (self.out_rate or 0)]
            if self.raw[0].n or not lower:
                raise
        self._test = replace(self._test, thresholds=None) if self.settings.calibrate else self._test
        self._design(lower[0])
        return self._demodulate([np.r_[before, x] for before, (_, x) in zip(held, stages, strict=True)], last)

    def _pass_on(self, raw: list[Array]) -> None:
        block = raw
        if self.fronts:
            pairs = [front.correlator.update(x) for front, x in zip(self.fronts, block, strict=False)]
            block = [i for i, _ in pairs] if self.control else list(pairs[0])
        if self.filters:
            block = [keep.update(low.update(x)) for (low, keep), x in zip(self.filters, block, strict=False)]
        pair = block[0], block[1] if len(block) == 2 else np.zeros(block[0].size)
        if block[0].size < _WORTH_A_THREAD:
            self._watch(raw, block)
            self._decide(block)
            self.spectrum.update(*pair)
            return
        with ThreadPoolExecutor(1) as pool:  # the two share nothing, and their inner loops release the interpreter
            transforming = pool.submit(self.spectrum.update, *pair)
            try:
                self._watch(raw, block)
                self._decide(block)
            finally:
                transforming.result()

    def _watch(self, raw: list[Array], block: list[Array]) -> None:
        for monitor, x in zip(self.raw, raw, strict=False):
            monitor.update(x)
        for monitor, x in zip([] if self._direct else self.tested, block, strict=False):
            monitor.update(x)

    def _decide(self, block: list[Array]) -> None:
        data = self.stream.test.statistic.samples(*block[: self.stream.test.statistic.channels])
        if used := self.evidence.follow(self.stream, data):
            data = tuple(x[:used] for x in data)
            self.snr.update(*data)
            self.bounds.update(data)

    def input_samples(self, n: int) -> int:
        """How many samples of the recording it takes to make `n` tested ones."""
        n *= self.filters[0][1].step if self.filters else 1
        return self.fronts[0].input_samples(n) if self.fronts else n

    @property
    def tested_rate(self) -> float | None:
        return self.settings.tested_rate(self.rate)

    def snr_bounds(self) -> Bounds | None:
        """In the terms of `settings.snr`. At an unknown phase, the chain may have kept all of it."""
        found, kept = self.bounds.bounds(), self.design_snr / self.settings.power
        return found and Bounds(found.low / (1.0 if self.settings.any_phase else kept), found.high / kept, found.level)

    def diagnose(self, names: list[str]) -> Diagnosis:
        """Check the samples so far. `names` are those of the recording's channels."""
        settings = self.settings
        statistic = self.stream.test.statistic
        i, q = self.raw if self._direct else self.tested
        raw = self.raw[: len(self.fronts) or statistic.channels]
        if self.out_rate:
            names = [f"{name}, demodulated" for name in names]
        spectra = [self.spectrum.bins()]
        if self._octaves:
            spectra.append(octaves.as_bins(self._octaves))
        checks = Checks(
            settings=settings,
            statistic=statistic,
            raw=dict(zip(names, raw, strict=False)),
            tested=[i, q] if q.n else [i],
            spectra=spectra,
            found_spin=self.stream.result.decision == "H1",
            control=self.control,
            rate=self.tested_rate,
        )
        found = checks.diagnose()
        if self.out_rate and any(monitor.n and math.sqrt(monitor.variance) > self.out_rate / 6 for monitor in raw):
            found.doubts.append(
                "the demodulated frequency scatters over its whole band: no steady oscillation at the carrier"
            )
        if settings.noise_var and statistic.known_noise is None:
            but = ", beyond a check against the quadrature channel" if settings.test == "fisher" else ""
            found.remarks.append(f"--noise-var is not used by --test {settings.test}{but}")
        return found
