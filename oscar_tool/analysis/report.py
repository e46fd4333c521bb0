"""The outcome of a detection, for people and for programs."""

import math
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from oscar_lib._checks import Array
from oscar_lib._display import Readable, duration, printable, samples
from oscar_lib._files import PathLike
from oscar_lib._version import __version__
from oscar_lib.sprt import SPRT, Result, fixed_sample_size
from oscar_lib.theory import wald
from oscar_methods.bounds import Bounds
from oscar_methods.findings import Finding
from oscar_methods.planning.remaining import remaining
from oscar_methods.spectrum import Spectrum
from oscar_methods.stats.balanced import Balanced
from oscar_methods.stats.bank import members_of

SNR_NOTE = "stopping on the evidence biases this estimate: upwards after H1, downwards after H0"


def _in_words(ruled_out: dict[str, Any]) -> str:
    flips = "any flip rate"
    if flip_probs := ruled_out["flip_probs"]:
        flips = "flip probability " + ", ".join(f"{p:.3g}" for p in sorted(flip_probs))
    phase = "at any phase" if ruled_out["phase"] == "any" else "in phase only"
    return f"SNR {ruled_out['min_snr']:.3g} or more, {flips}, {phase}"


@dataclass(frozen=True, eq=False, repr=False)
class Detection(Readable):
    """What `detect` found. `decision`, `n` and `llr` are those of `result`."""

    test: SPRT
    result: Result
    channels: list[str]  #: names of the channels that were tested
    input_samples: int  #: samples of the recording that the `n` tested ones took
    seconds: float | None  #: their duration
    tested_rate: float | None  #: of the samples that the test sees, Hz
    snr_estimate: tuple[float, float, float] | None  #: from the energies, with the 95% interval of a fixed length
    warnings: list[str]
    parameters: dict[str, Any]  #: keyword arguments with which `detect` repeats this result
    evidence: tuple[Array, Array]  #: sample numbers, and the ratio there
    rate: float | None = None  #: of the recording, Hz
    rate_source: str | None = None  #: where that rate came from
    unit: str = ""  #: of the recording's samples, if it names one
    snr_bounds: Bounds | None = None  #: valid however the run was stopped
    snr_kept: float = 1.0  #: share of the SNR that the lock-in and correlator keep; the test is designed for that
    memory: Array | None = None  #: the statistic's state
    doubtful: bool = False  #: whether a warning says that the error rates, and so the bounds, may not hold
    spectrum: Spectrum | None = None  #: of the tested channels, over all that was read
    findings: tuple[Finding, ...] = ()  #: the look-alikes that the warnings name

    @property
    def decision(self) -> str:
        return self.result.decision

    @property
    def n(self) -> int:
        return self.result.n

    @property
    def llr(self) -> float:
        return self.result.llr

    @cached_property
    def _outlook(self) -> tuple[float, float, tuple[float, float] | None] | None:
        """Samples still to expect under H0 and under H1, and for a bank the range of that over its members' spins."""
        statistic, state = self.test.statistic, self.memory
        if self.decision != "undecided":
            return None
        if state is None:
            return *wald.remaining(self.test, self.n, self.llr), None
        members = members_of(statistic, state, self.llr)
        h0, h1 = remaining(self.test, self.n, self.llr, state)
        likely = members.weights * np.exp(members.ratios - members.ratios.max())
        return h0, float(np.average(h1, weights=likely)), (min(h1), max(h1)) if len(h1) > 1 else None

    @property
    def remaining(self) -> tuple[float, float] | None:
        """If undecided, about how many more samples to expect under (H0, H1).

        For a bank, H1 is a spin of one of its members, each as likely as the data so far makes it.
        """
        return self._outlook and self._outlook[:2]

    @property
    def own_fixed_n(self) -> int:
        """Length of a fixed-size test on the same statistic."""
        return self.test.statistic.own_fixed_size(self.test.pfa, self.test.pmiss)

    @property
    def phase_deg(self) -> tuple[float, float] | None:
        """With ``any_phase``, the spin's angle from the first channel towards the second, and its standard error."""
        if self.memory is None:
            return None
        members = members_of(self.test.statistic, self.memory)
        parts = list(zip(members.statistics, members.states, strict=True))
        member, state = next((part for part in parts if part[0] is self.result.favoured), parts[0])
        return member.phase_deg(state) if isinstance(member, Balanced) else None

    @property
    def ruled_out(self) -> dict[str, Any] | None:
        """After H0, the spins that the miss rate holds for. No flip probabilities means any.

        None if a deadline forced the decision, unless the test was calibrated for it.
        """
        if self.decision != "H0" or (self.result.truncated and not self.parameters["calibrate"]):
            return None
        flip_probs = self.parameters["flip_prob"] if self.parameters["test"] not in ("energy", "fisher") else None
        return {
            "min_snr": self.parameters["snr"],
            "flip_probs": flip_probs and list(flip_probs),
            "phase": "any" if self.parameters.get("any_phase") else "in-phase",
        }

    @property
    def caption(self) -> str:
        if (bounds := self.snr_bounds) is None:
            return ""
        reach = f"{bounds.low:.2g} to {bounds.high:.3g}" if bounds.high < math.inf else f"at least {bounds.low:.2g}"
        if self.doubtful:
            return f"SNR {reach} (given the warnings, these bounds do not hold)"
        return f"SNR {reach} ({bounds.level:.0%} confidence, at any stopping time)"

    @property
    def title(self) -> str:
        doubts = f", with {len(self.warnings)} warning(s)" if self.warnings else ""
        return f"{printable(Path(self.parameters['path']).name)}: {self.decision} after {self.n:,} samples{doubts}"

    def plot(self, path: PathLike) -> None:
        """Save a picture of the evidence and the spectra; the suffix sets the format."""
        from ..plots import save_evidence

        save_evidence(self, path)

    def _favoured(self) -> dict[str, float | None] | None:
        if (member := self.result.favoured) is None:
            return None
        flip_prob = member.spin[1]
        return {
            "snr": member.snr,
            "flip_prob": flip_prob,
            "flips_per_second": self.tested_rate and flip_prob * self.tested_rate,
        }

    def to_dict(self) -> dict[str, Any]:
        """What ``oscar detect --json`` prints."""
        rate, snr, more, phase = self.tested_rate, self.snr_estimate, self.remaining, self.phase_deg
        span = self._outlook and self._outlook[2]
        bounds = self.snr_bounds and {key: x if x < math.inf else None for key, x in asdict(self.snr_bounds).items()}
        return {
            "format_version": 1, "version": __version__,
            "decision": self.decision, "n": self.n, "llr": self.llr, "seconds": self.seconds,
            "channels": self.channels, "input_samples": self.input_samples, "truncated": self.result.truncated,
            "rate": self.rate, "rate_source": self.rate_source, "unit": self.unit or None,
            "log_a": self.test.log_a, "log_b": self.test.log_b, "fixed_n": fixed_sample_size(self.test),
            "snr_estimate": snr and {"value": snr[0], "low": snr[1], "high": snr[2], "level": 0.95, "note": SNR_NOTE},
            "own_fixed_n": self.own_fixed_n, "remaining_h1_range": span and list(span),
            "snr_bounds": bounds, "snr_kept": self.snr_kept, "ruled_out": self.ruled_out,
            "phase_deg": phase and phase[0], "phase_deg_se": phase and phase[1],
            "remaining": more and {f"h{k}": {"n": n, "seconds": rate and n / rate} for k, n in enumerate(more)},
            "favoured": self._favoured(), "warnings": self.warnings, "doubtful": self.doubtful,
            "parameters": self.parameters,
        }  # fmt: skip

    def __str__(self) -> str:
        verdict = {"H0": "H0, no spin", "H1": "H1, a spin is present"}.get(self.decision, self.decision)
        verdict += ", forced by the deadline" if self.result.truncated else ""
        if self.warnings:
            counted = "1 warning" if len(self.warnings) == 1 else f"{len(self.warnings)} warnings"
            verdict += f" (doubtful: {counted})" if self.doubtful else f" (with {counted})"
        own, fixed = (samples(n, self.tested_rate) for n in (self.own_fixed_n, fixed_sample_size(self.test)))
        rows = {
            "Decision": verdict,
            "Channels": printable(", ".join(self.channels) + (f" (in {self.unit})" if self.unit else "")),
            "Sample rate": printable(f"{self.rate:,.10g} Hz, from {self.rate_source}") if self.rate else "unknown",
            "Samples used": f"{self.n:,}" + (f" ({duration(self.seconds)})" if self.seconds is not None else ""),
            "Fixed-size test": fixed if own == fixed else f"about {own} on this statistic; the paper's, {fixed}",
            "Evidence": f"{self.llr:.3f}; thresholds {self.test.log_b:.3f} and {self.test.log_a:.3f}",
        }
        if self.test.statistic.blockwise:
            rows["Fixed-size test"] = "in white noise, " + rows["Fixed-size test"]
        if self.snr_kept != 1:
            worst = " at the least favourable phase" if self.parameters.get("any_phase") else ""
            rows["Chain keeps"] = f"{self.snr_kept:.0%} of the SNR{worst}; the test is designed for that"
        if self.caption:
            rows["SNR"] = self.caption.removeprefix("SNR ")
        elif self.snr_estimate:
            rows["SNR estimate"] = f"{self.snr_estimate[0]:.3g}; {SNR_NOTE}"
        if (phase := self.phase_deg) and self.decision == "H1":
            rows["Phase"] = "{:.0f}° ± {:.0f}° from the first channel towards the second".format(*phase)
        if self.decision == "H0" and self.doubtful:
            rows["Ruled out"] = "nothing for certain: given the warnings, the miss rate does not hold"
        elif self.ruled_out:
            rows["Ruled out"] = _in_words(self.ruled_out)
        elif self.decision == "H0":
            rows["Ruled out"] = "only what the SNR bounds exclude: the miss rate does not hold at this deadline"
        if favoured := self._favoured():
            flips = favoured["flips_per_second"]
            rows["Data favours"] = f"SNR {favoured['snr']:.3g}, flip probability {favoured['flip_prob']:.3g}" + (
                f" ({flips:.3g} flips a second)" if flips else ""
            )
        if more := self.remaining:
            h0, h1 = (samples(round(n), self.tested_rate) for n in more)
            rows["Still to expect"] = f"about {h0} without a spin, {h1} with one"
            if self._outlook and (span := self._outlook[2]):
                rows["Still to expect"] += f"; {span[0]:,.0f} to {span[1]:,.0f} by its SNR and flip rate"
        return "\n".join(f"{label:<17}{text}" for label, text in rows.items())
