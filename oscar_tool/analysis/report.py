"""The outcome of a detection, for programs. `wording.py` puts it into words for people."""

import math
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from oscar_lib import physical
from oscar_lib._checks import Array
from oscar_lib._display import Readable, printable
from oscar_lib._files import PathLike
from oscar_lib._version import __version__
from oscar_lib.sprt import SPRT, Result, fixed_sample_size
from oscar_lib.stats.base import Statistic
from oscar_lib.theory import wald
from oscar_methods.bounds import Bounds
from oscar_methods.lookalikes.findings import Finding
from oscar_methods.lookalikes.hidden_filter import SHORTEST_RECORD
from oscar_methods.planning.remaining import remaining
from oscar_methods.spectrum import Spectrum
from oscar_methods.stats.balanced import Balanced
from oscar_methods.stats.balanced_signal import BalancedSignal
from oscar_methods.stats.bank import members_of

from . import wording


class _Remaining(NamedTuple):
    """The samples that an undecided run still needs, on average."""

    h0: float
    h1: float
    h1_range: tuple[float, float] | None  # for a bank, the least and the most over its members' spins


@dataclass(frozen=True, eq=False, repr=False)
class Detection(Readable):
    """What `detect` found. Printing it gives the command's report.

    Attributes
    ----------
    test
        The test that was run. If it measured the noise itself, this is the equivalent test at the SNR that it found.
    result
        Where that test stands. `decision`, `n` and `llr` come from here.
    channels
        The names of the channels that were tested.
    input_samples, seconds
        How many samples of the recording it took to make the `n` tested ones, and their duration if the rate is known.
    tested_rate
        The rate of the samples that the test sees, Hz.
    snr_estimate
        The SNR from the channels' energies, and its 95% interval for white noise and a fixed length.
    warnings
        One sentence for each thing that was guessed, or that looks wrong.
    parameters
        The keyword arguments with which `detect` repeats this result. Arrays are not kept: None stands for them.
    evidence
        Some sample numbers, and the log-likelihood ratio at each.
    rate, rate_source, unit
        The recording's sample rate in Hz, where that came from, and the unit of its samples if it names one.
    snr_bounds
        Bounds on the SNR that hold however the run was stopped.
    snr_kept
        The share of the SNR that the frequency estimator and the correlator keep. The test is designed for that.
    memory
        The state of the test's statistic.
    doubtful
        Whether a warning says that the error rates, and so the bounds, may not hold.
    spectrum
        That of the tested channels, over all that was read.
    findings
        The look-alikes that the warnings name.
    leading_member
        The statistic as it was run, and not its equivalent. Of a bank, it is the member with the most evidence.
    snr, flip_probs
        The SNR and the flip probabilities per tested sample that the test is designed for, as given or as derived.
        `snr` is None if the test has yet to measure the noise.
    signal, signal_unit
        The weakest signal that was looked for and its unit, if the spin was described by its signal.
    signal_bounds
        Bounds on the signal, in `signal_unit`, that hold however the run was stopped.
    noise_density
        If the test measured the noise: the density of white noise that would hide the spin equally well, before any
        filter, in `signal_unit` per √Hz. It needs the sample rate.
    n_read
        The tested samples in all that was read. Those after the first `n` were only checked.
    provisional
        Whether the answer is "spin", and too little was read to check it for look-alikes: less than ten times `n`.
    signal_bounds_all
        As `signal_bounds`, but from the samples after the decision too. None if there were none.

    Examples
    --------
    >>> import tempfile
    >>> from oscar_tool import detect, generate
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     about = generate(f"{folder}/empty.npz", spin=False, samples=2000, seed=1)
    ...     found = detect(f"{folder}/empty.npz", snr=0.5)
    >>> found.decision, found.doubtful, found.ruled_out["min_snr"]
    ('H0', False, 0.5)
    """

    test: SPRT
    result: Result
    channels: list[str]
    input_samples: int
    seconds: float | None
    tested_rate: float | None
    snr_estimate: tuple[float, float, float] | None
    warnings: list[str]
    parameters: dict[str, Any]
    evidence: tuple[Array, Array]
    rate: float | None = None
    rate_source: str | None = None
    unit: str = ""
    snr_bounds: Bounds | None = None
    snr_kept: float = 1.0
    memory: Array | None = None
    doubtful: bool = False
    spectrum: Spectrum | None = None
    findings: tuple[Finding, ...] = ()
    leading_member: Statistic | None = None
    snr: float | None = None
    flip_probs: tuple[float, ...] = ()
    signal: float | None = None
    signal_unit: str = ""
    signal_bounds: Bounds | None = None
    noise_density: float | None = None
    n_read: int = 0
    provisional: bool = False
    signal_bounds_all: Bounds | None = None

    @property
    def decision(self) -> str:
        """``"H1"`` for a spin, ``"H0"`` for none, or ``"undecided"``."""
        return self.result.decision

    @property
    def n(self) -> int:
        """How many tested samples, or pairs, the test has used."""
        return self.result.n

    @property
    def llr(self) -> float:
        """The evidence after those samples: the log-likelihood ratio of a spin against none."""
        return self.result.llr

    @property
    def correlation_times(self) -> tuple[float, ...]:
        """Those that were asked for, in seconds. Empty if the spin was described by its flip probability."""
        return tuple(self.parameters.get("correlation_time") or ())

    @cached_property
    def _remaining(self) -> _Remaining | None:
        if self.decision != "undecided" or self.snr is None:
            return None
        if self.memory is None:
            return _Remaining(*wald.remaining(self.test, self.n, self.llr), None)
        h0, h1 = remaining(self.test, self.n, self.llr, self.memory)
        members = members_of(self.test.statistic, self.memory, self.llr)
        posterior = members.weights * np.exp(members.ratios - members.ratios.max())
        h1_range = (min(h1), max(h1)) if len(h1) > 1 else None
        return _Remaining(h0, float(np.average(h1, weights=posterior)), h1_range)

    @property
    def remaining(self) -> tuple[float, float] | None:
        """If undecided, about how many more samples to expect without a spin, and with one.

        For a bank, the spin is that of one of its members, each as likely as the data so far makes it.
        """
        return (self._remaining.h0, self._remaining.h1) if self._remaining else None

    @property
    def fixed_n(self) -> int | None:
        """The length of the paper's fixed-size test, in samples. None if the noise has yet to be measured."""
        return None if self.snr is None else fixed_sample_size(self.test)

    @property
    def own_fixed_n(self) -> int | None:
        """As `fixed_n`, for a fixed-size test on the statistic that was used."""
        return None if self.snr is None else self.test.statistic.own_fixed_size(self.test.pfa, self.test.pmiss)

    @property
    def phase_deg(self) -> tuple[float, float] | None:
        """With ``any_phase``, the spin's angle from the first channel towards the second, and its standard error."""
        if self.memory is None:
            return None
        members = members_of(self.test.statistic, self.memory, self.llr)
        best = int(members.ratios.argmax())
        member = members.statistics[best]
        return member.phase_deg(members.states[best]) if isinstance(member, Balanced) else None

    @property
    def ruled_out(self) -> dict[str, Any] | None:
        """After H0, the spins for which the miss rate holds.

        The keys are ``min_snr``, ``flip_probs`` (None means any) and ``phase``; and ``min_signal`` and
        ``correlation_times`` if the spin was described by those. Unless ``flip_probs`` is None, the spin must flip
        up as often as down. The result is None if a deadline forced the decision, unless the test was calibrated.
        """
        if self.decision != "H0" or self.snr is None or (self.result.truncated and not self.parameters["calibrate"]):
            return None
        follows_flips = self.parameters["test"] not in ("energy", "fisher")
        spins = {
            "min_snr": self.parameters["snr"] or self.snr / self.snr_kept,
            "flip_probs": list(self.flip_probs) if follows_flips else None,
            "phase": "any" if self.parameters.get("any_phase") else "in-phase",
        }
        if self.signal:
            spins["min_signal"] = self.signal
        if self.correlation_times and follows_flips:
            spins["correlation_times"] = list(self.correlation_times)
        return spins

    @property
    def caption(self) -> str:
        """The bounds on the spin in words, for a picture. Empty if there are none."""
        if self.signal_bounds:
            return "Signal " + wording.bounds(self.signal_bounds, self.doubtful, self.signal_unit)
        if self.snr_bounds:
            return "SNR " + wording.bounds(self.snr_bounds, self.doubtful)
        return ""

    @property
    def title(self) -> str:
        """The file and the decision in words, for a picture."""
        path = self.parameters["path"] or "arrays"
        name = f"{len(path)} files" if isinstance(path, list) else printable(Path(path).name)
        provisional = " (provisional)" if self.provisional else ""
        warned = f", with {wording.counted_warnings(self.warnings)}" if self.warnings else ""
        return f"{name}: {self.decision}{provisional} after {self.n:,} samples{warned}"

    def plot(self, path: PathLike) -> None:
        """Save a picture of the evidence and the spectra. The suffix of `path` is .png, .pdf or .svg."""
        from ..plots import save_evidence

        save_evidence(self, path)

    def _ruled_out_note(self) -> str | None:
        """What `ruled_out` assumes that no check of the recording has confirmed."""
        if not self.ruled_out or not self.ruled_out["flip_probs"]:
            return None
        if self.spectrum and isinstance(self.leading_member, BalancedSignal):
            slowest = physical.correlation_time(min(self.flip_probs), rate=1.0)
            if self.spectrum.samples < SHORTEST_RECORD * slowest:
                return f"{wording.FLIP_RATES_NOTE};\n{wording.SHORT_RECORD_NOTE}"
        return wording.FLIP_RATES_NOTE

    def _favoured(self) -> dict[str, float | None] | None:
        """The spin of the bank's member that has the most evidence."""
        member = self.result.favoured
        if member is None or self.snr is None:
            return None
        flip_prob = member.spin[1]
        rate = self.tested_rate
        spin = {"snr": member.snr, "flip_prob": flip_prob, "flips_per_second": flip_prob * rate if rate else None}
        if self.correlation_times and rate:
            spin["correlation_time"] = physical.correlation_time(flip_prob, rate)
        return spin

    def _remaining_as_json(self) -> dict[str, Any] | None:
        if self.remaining is None:
            return None
        rate = self.tested_rate
        return {f"h{k}": {"n": n, "seconds": n / rate if rate else None} for k, n in enumerate(self.remaining)}

    def to_dict(self) -> dict[str, Any]:
        """The result as plain JSON values.

        Returns
        -------
        dict
            What ``oscar detect --json`` prints. docs/commands.md lists the keys.
        """
        estimate = None
        if self.snr_estimate:
            value, low, high = self.snr_estimate
            estimate = {"value": value, "low": low, "high": high, "level": 0.95, "note": wording.SNR_NOTE}
        phase_deg, phase_deg_se = self.phase_deg or (None, None)
        h1_range = self._remaining.h1_range if self._remaining else None
        return {
            "format_version": 1,
            "version": __version__,
            "decision": self.decision,
            "n": self.n,
            "llr": self.llr,
            "provisional": self.provisional,
            "n_read": self.n_read,
            "seconds": self.seconds,
            "channels": self.channels,
            "input_samples": self.input_samples,
            "truncated": self.result.truncated,
            "rate": self.rate,
            "rate_source": self.rate_source,
            "tested_rate": self.tested_rate,
            "unit": self.unit or None,
            "signal": self.signal,
            "signal_unit": self.signal_unit or None,
            "correlation_time": list(self.correlation_times) or None,
            "noise_density": self.noise_density,
            "snr": self.snr,
            "flip_prob": list(self.flip_probs),
            "log_a": self.test.log_a,
            "log_b": self.test.log_b,
            "fixed_n": self.fixed_n,
            "own_fixed_n": self.own_fixed_n,
            "signal_bounds": _bounds_as_json(self.signal_bounds),
            "signal_bounds_all": _bounds_as_json(self.signal_bounds_all),
            "snr_bounds": _bounds_as_json(self.snr_bounds),
            "snr_estimate": estimate,
            "snr_kept": self.snr_kept,
            "ruled_out": self.ruled_out,
            "ruled_out_note": self._ruled_out_note(),
            "phase_deg": phase_deg,
            "phase_deg_se": phase_deg_se,
            "remaining": self._remaining_as_json(),
            "remaining_h1_range": list(h1_range) if h1_range else None,
            "favoured": self._favoured(),
            "warnings": self.warnings,
            "doubtful": self.doubtful,
            "parameters": self.parameters,
        }

    def __str__(self) -> str:
        return wording.report(self.to_dict())


def _bounds_as_json(bounds: Bounds | None) -> dict[str, float | None] | None:
    """JSON has no infinity, so a missing upper limit is null."""
    if bounds is None:
        return None
    return {key: value if value < math.inf else None for key, value in asdict(bounds).items()}
