"""The whole chain, from a recording's samples to the test, as one object that can be saved."""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np

from oscar_lib import physical
from oscar_lib._checks import Array
from oscar_lib.chain.lowpass import LowPass, Subsampler, subsampling
from oscar_lib.chain.snr import SnrEstimator
from oscar_lib.chain.stage import Stateful
from oscar_lib.sprt import SPRT
from oscar_lib.stats.base import Data
from oscar_methods.bounds import Bounds, SnrBounds
from oscar_methods.lookalikes.findings import MISS
from oscar_methods.lookalikes.hidden_filter import overlooked_filter
from oscar_methods.spectrum import Spectrum
from oscar_methods.stats.bank import members_of

from . import demodulator, octaves, slips
from .diagnostics import Checks, Diagnosis
from .evidence import Evidence
from .front import first_out_rate
from .joins import Tail
from .monitor import Monitor
from .settings import CONFIRM, Settings

_ENOUGH_TO_DRAW = 1 << 20  # samples; chosen so that their spectrum takes about a hundredth of a second
_ENOUGH_PERIODS = 1 << 12  # of the reference; chosen so that the spectrum around its frequency is known to 5%
_WORTH_A_THREAD = 1 << 16  # samples in a block; chosen so that starting a thread costs little beside the work
#: Chosen. Noise alone spreads a frequency estimate evenly over its band, with a standard deviation of 0.29 out_rate.
_NO_OSCILLATION = 1 / 6  # of out_rate
#: Correlation times in a file after which the offsets may change. Chosen: the spectra of shorter files would not reach
#: the slow frequencies at which drift differs from a spin.
_LONG_FILE = 200


def _alone(x: Array, most: int) -> list[Array]:
    """The start of a single channel, as the pair that a `Spectrum` takes."""
    start = x[: max(most, 0)]
    return [start, np.zeros(start.size)]


class Pipeline:
    """Takes blocks of a recording's channels through the chain to the test, and watches them for faults.

    The chain is that of the paper's section 2.1.1: a frequency estimator and a correlator (`fronts`), then a low-pass
    and a subsampler (`filters`), each only if the settings ask for it. Nothing depends on how the blocks were cut.

    Parameters
    ----------
    settings
        The test and the chain.
    test
        Gives the error rates, the deadline and any stored thresholds. Its statistic is designed anew, for the share
        of the spin that the chain keeps.
    rate
        Of the recording, Hz, if it is known.
    control
        Whether the second channel of each block is a recording of its own.
    watch_only
        Keep the spectrum and watch for faults, but run no test. This is how a pilot is read.

    Attributes
    ----------
    stream : Stream
        The running test.
    read_on : Stream
        With a signal, the same statistic without thresholds. It takes over at the decision, for the bounds alone.
    design_power : float
        What the chain keeps of `Settings.power`, which is what that test is designed for.
    out_rate : float or None
        Of the frequency estimator, Hz, if there is one.
    raw, tested : list of Monitor
        Of the two channels before the correlator, and as the test sees them.
    """

    def __init__(
        self, settings: Settings, test: SPRT, rate: float | None, control: bool = False, watch_only: bool = False
    ) -> None:
        self.settings = settings
        self.rate = rate
        self.control = control
        self._test = test
        self._watch_only = watch_only
        self._out_rates = settings.out_rates(rate)
        self._design(self._out_rates[0])
        self.filters = []
        if settings.cutoff is not None:
            self.filters = [(LowPass(settings.cutoff), Subsampler(subsampling(settings.cutoff))) for _ in "iq"]
        self._direct = not self.fronts and not self.filters  # the test sees the recorded samples themselves
        self.snr = SnrEstimator(test.statistic.known_noise)
        self.evidence = Evidence()
        self.spectrum = Spectrum()
        self._frequency_noise = Spectrum()  # at the correlator's input, from the start of the run
        self._octaves: list[list[float]] | None = None  # the spectrum of what a state of format 2 had counted
        self._tail = Tail()
        self.raw = [Monitor(), Monitor()]
        self.tested = [Monitor(), Monitor()]

    def _design(self, out_rate: float | None, power: float | None = None) -> None:
        """Build the front of the chain for that `out_rate`, and the test for the `power` that arrives."""
        self.out_rate = out_rate
        self.fronts = []
        if self.settings.t_skip:
            self.fronts = [self.settings.front(self.rate, out_rate) for _ in range(2 if self.control else 1)]
        self._start_test(power)

    def _start_test(self, power: float | None = None) -> None:
        settings = self.settings
        if power is None:
            power = settings.arriving_power(self.fronts[0], self.control) if self.fronts else settings.power
        self.design_power = power
        test = replace(self._test, statistic=settings.statistic(power))
        self.stream = (test if test.thresholds else settings.calibrated(test)).start()
        self.bounds = SnrBounds(self.stream)
        self.read_on = replace(test, max_samples=None, thresholds=(-math.inf, math.inf)).start()
        self.read_on_bounds = SnrBounds(self.read_on)

    def redesign(self, settings: Settings) -> None:
        """Start a test for the spin of other `settings`, with the same chain. What has been watched is kept."""
        self.settings = settings
        self._start_test()

    def _parts(self) -> dict[str, Stateful | SnrBounds | Spectrum]:
        """All that has a memory, by the name under which state files hold it."""
        parts: dict[str, Any] = {"test": self.stream, "snr": self.snr, "evidence": self.evidence}
        parts |= {"bounds": self.bounds, "spectrum": self.spectrum, "frequency_noise": self._frequency_noise}
        parts |= {"read_on": self.read_on, "read_on_bounds": self.read_on_bounds, "tail": self._tail}
        for prefix, front in zip(("", "control_"), self.fronts, strict=False):
            parts |= {f"{prefix}estimator": front.estimator, f"{prefix}correlator": front.correlator}
        for k, side in enumerate("iq"):
            parts |= {f"raw_{side}": self.raw[k], f"tested_{side}": self.tested[k]}
            if self.filters:
                parts |= {f"lowpass_{side}": self.filters[k][0], f"subsampler_{side}": self.filters[k][1]}
        return {name: part for name, part in parts.items() if part is not None}

    def state(self) -> dict[str, Any]:
        """The memory of every part, as plain JSON values."""
        design = {"out_rate": self.out_rate, "snr": self.design_power}
        parts = {name: part.state() for name, part in self._parts().items()}
        return {"design": design, "octaves": self._octaves} | parts

    def restore(self, state: dict[str, Any]) -> None:
        """Go on from `state`. An older one keeps the design that it had, and the parts that it lacks start now."""
        design = state.get("design") or {"out_rate": self.settings.out_rate, "snr": self.settings.snr}
        if self.out_rate and not design["out_rate"]:
            design["out_rate"] = first_out_rate(self.rate or 0.0, self.settings.t_skip or 0.0)
        self._design(design["out_rate"], design["snr"])
        self._octaves = state.get("octaves")
        self._tail = Tail(is_kept=False)
        for name, part in self._parts().items():
            if name in state:
                part.restore(state[name])

    def update(self, block: list[Array]) -> None:
        """Take the next `block`: the samples of the tested channel, and those of the second one if there is any."""
        self._pass_on(self._demodulate(block) if self.out_rate else block)

    def after_pause(self, file_samples: int, block: list[Array]) -> None:
        """Allow for new offsets in the next `block`, which begins a file. The file before had `file_samples`.

        Only `Balanced` withstands offsets, and only at baseband can a run pause. The spectrum never spans the pause.
        The test drops its open block only if the level is seen to jump, so a record that was merely cut in two gives
        the evidence of the whole.
        """
        settings = self.settings
        if settings.test != "balanced" or not self._direct:
            return
        if settings.signal:
            self._tail.compare_scale(block)
        if file_samples < _LONG_FILE * physical.correlation_time(min(settings.flip_probs), rate=1.0):
            return
        self.spectrum.gap()
        stream = self.read_on if self.stream.is_over else self.stream
        if self._tail.jumps_to(block):
            members = members_of(stream.test.statistic, stream.memory)
            for member, state in zip(members.statistics, members.states, strict=True):
                member.after_gap(state, stream.llr)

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
        if self.settings.calibrate:  # the thresholds were those for another SNR
            self._test = replace(self._test, thresholds=None)
        self._design(lower[0])
        return self._demodulate([np.r_[before, x] for before, (_, x) in zip(held, stages, strict=True)], last)

    def _pass_on(self, raw: list[Array]) -> None:
        """Take frequencies or baseband samples through the rest of the chain."""
        block = raw
        if self.fronts:
            enough = max(_ENOUGH_TO_DRAW, round(_ENOUGH_PERIODS * self.fronts[0].correlator.period))
            self._frequency_noise.update(*_alone(raw[0], enough - self.raw[0].n))
            pairs = [front.correlator.update(x) for front, x in zip(self.fronts, block, strict=False)]
            block = [i for i, _ in pairs] if self.control else list(pairs[0])
        if self.filters:
            block = [keep.update(low.update(x)) for (low, keep), x in zip(self.filters, block, strict=False)]
        # No check needs the spectrum of a single channel, so only enough of it for a picture is taken.
        pair = block if len(block) == 2 else _alone(block[0], _ENOUGH_TO_DRAW - self.n_read)
        if block[0].size < _WORTH_A_THREAD:
            self._watch(raw, block)
            self._decide(block)
            self.spectrum.update(*pair)
            return
        with ThreadPoolExecutor(1) as pool:  # the two share nothing, and their inner loops release the interpreter
            jobs = [pool.submit(self.spectrum.update, *pair)]
            try:
                if len(block) == 1:  # its spectrum is soon complete, which leaves the second core free
                    jobs.append(pool.submit(self._watch, raw, block))
                else:
                    self._watch(raw, block)
                self._decide(block)
            finally:
                for job in jobs:
                    job.result()

    def _watch(self, raw: list[Array], block: list[Array]) -> None:
        for monitor, x in zip(self.raw, raw, strict=False):
            monitor.update(x)
        if not self._direct:
            for monitor, x in zip(self.tested, block, strict=False):
                monitor.update(x)

    def _decide(self, block: list[Array]) -> None:
        if self._watch_only:
            return
        statistic = self.stream.test.statistic
        data = statistic.samples(*block[: statistic.channels])
        if used := self.evidence.follow(self.stream, data):
            tested = tuple(x[:used] for x in data)
            self.snr.update(*tested)
            self.bounds.update(tested)
        if self.settings.test == "balanced":
            self._tail.update(block)
        if self.settings.signal and self.stream.is_over:
            self._read_on(tuple(x[used:] for x in data))

    def _read_on(self, data: Data) -> None:
        if not self.read_on.n:
            self.read_on.restore(self.stream.state() | {"stopped": False})
            self.read_on_bounds.restore(self.bounds.state())
        if data[0].size:
            self.read_on.feed(data)
            self.read_on_bounds.update(data)

    def input_samples(self, n: int) -> int:
        """How many samples of the recording it takes to make `n` tested ones."""
        if self.settings.cutoff is not None:
            n *= subsampling(self.settings.cutoff)
        return self.fronts[0].input_samples(n) if self.fronts else n

    @property
    def n_read(self) -> int:
        """How many samples have reached the end of the chain, before the decision and after it."""
        return (self.raw if self._direct else self.tested)[0].n

    @property
    def is_provisional(self) -> bool:
        """Whether the test has found a spin, and too little has been read to check it for look-alikes."""
        return self.stream.is_over and self.stream.result.decision == "H1" and self.n_read < CONFIRM * self.stream.n

    @property
    def tested_rate(self) -> float | None:
        """The rate of the samples that the test sees, Hz, if it is known."""
        return self.settings.tested_rate(self.rate)

    @property
    def kept(self) -> float:
        """The share of `Settings.power` that the test is designed for."""
        return self.design_power / self.settings.power

    def power_bounds(self, following: SnrBounds) -> Bounds | None:
        """The bounds of `following` on the spin's power before the chain, in the terms of `Settings.power`."""
        found = following.bounds()
        if found is None:
            return None
        kept_at_best = 1.0 if self.settings.any_phase else self.kept  # a lucky phase may have lost nothing
        return Bounds(found.low / kept_at_best, found.high / self.kept, found.level)

    def noise_density(self, noise_var: float) -> float | None:
        """The density of the white noise before the chain that gives the tested samples the variance `noise_var`.

        `noise_var` is on the scale of the signal as it was asked for, before any response. The density is that in the
        record: one-sided, and per √Hz. It is None if the sample rate is not known.
        """
        noise_var *= (self.settings.response or 1) ** 2
        if self.settings.t_skip:
            noise_var /= self.fronts[0].kept().noise
        rate = physical.baseband_rate(self.settings.t_skip) if self.settings.t_skip else self.rate
        return math.sqrt(noise_var / physical.noise_var(1.0, rate)) if rate else None

    def diagnose(self, names: list[str]) -> Diagnosis:
        """Check the samples so far. `names` are those of the recording's channels."""
        settings = self.settings
        statistic = self.stream.test.statistic
        i, q = self.raw if self._direct else self.tested
        raw = self.raw[: len(self.fronts) or statistic.channels]
        if self.out_rate:
            names = [f"{name}, demodulated" for name in names]
        spectra = [self.spectrum.bins()] if q.n else []  # these checks compare two channels
        if self._octaves:
            spectra.append(octaves.as_bins(self._octaves))
        checks = Checks(
            settings=settings,
            statistic=statistic,
            raw=dict(zip(names, raw, strict=False)),
            tested=[i, q] if q.n else [i],
            spectra=spectra,
            decision=self.stream.result.decision,
            memory=self.stream.memory,
            control=self.control,
            rate=self.tested_rate,
        )
        found = checks.diagnose()
        weakening = settings.doubts + overlooked_filter(self.spectrum, self.stream, self.tested_rate)
        if self.out_rate and any(
            monitor.n and math.sqrt(monitor.variance) > _NO_OSCILLATION * self.out_rate for monitor in raw
        ):
            found.doubts.append(
                "the demodulated frequency scatters over its whole band: no steady oscillation at the carrier"
            )
        found.doubts.extend(slips.huge_signal(settings, i, checks.decision) + self._tail.warnings())
        found.remarks.extend(slips.tiny_signal(settings, i, checks.decision))
        found.remarks.extend(slips.short_record(settings, self.n_read, self.tested_rate, checks.decision))
        if self.fronts and settings.signal:
            noise = demodulator.Noise(self._frequency_noise.bins(), self.fronts[0].correlator.period)
            weakening += noise.filter_edge(settings)
            found.remarks.extend(noise.better_reference(settings, self.rate, self.out_rate))
        for warning in weakening:
            found.add(warning, MISS)
        gave_the_snr = settings.signal and settings.snr
        if settings.noise_var and statistic.known_noise is None and not gave_the_snr:
            but = ", beyond a check against the quadrature channel" if settings.test == "fisher" else ""
            found.remarks.append(f"--noise-var is not used by --test {settings.test}{but}")
        return found
