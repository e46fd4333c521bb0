"""Whether a run's samples keep the assumptions of its test: which checks apply, and what remedy helps."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from oscar_lib.stats.base import Statistic
from oscar_methods.lookalikes.check import look_alikes
from oscar_methods.lookalikes.findings import Finding
from oscar_methods.lookalikes.response import Sought
from oscar_methods.lookalikes.shared import are_correlated, turned_spin
from oscar_methods.spectrum import Bins
from oscar_methods.stats.balanced import Balanced
from oscar_methods.stats.bank import Bank

from . import noise_checks
from .monitor import Monitor
from .settings import Settings

#: The channels differ far beyond any spin if one's variance is this many design SNRs above the other's, and also
#: `_LEAST_MISMATCH` times as large. Chosen: ten times the strongest spin that must not warn; and below (2π)², the
#: smallest common slip of a unit.
_FAR_BEYOND = 100.0
_LEAST_MISMATCH = 25.0
_IN_QUADRATURE_DEG = 75.0  # chosen: a spin beyond this phase lies all but wholly in the second channel
_USUAL_FLIP_PROB = 0.01  # chosen: an offset looks like a spin that never flips, so a spin is allowed this much memory


@dataclass(frozen=True)
class Diagnosis:
    """What the checks of a run's samples found."""

    doubts: list[str] = field(default_factory=list)  #: warnings under which the error rates may not hold
    remarks: list[str] = field(default_factory=list)  #: other warnings
    findings: list[Finding] = field(default_factory=list)  #: the look-alikes among the doubts, for the plot

    @property
    def warnings(self) -> list[str]:
        return self.doubts + self.remarks


@dataclass(frozen=True)
class Checks:
    """All that the checks know of a run."""

    settings: Settings
    statistic: Statistic
    raw: dict[str, Monitor]  #: the channels as recorded, by name
    tested: list[Monitor]  #: the in-phase channel as tested and, if there is one, the quadrature channel
    #: The spectrum of those. A run begun by version 0.2.0 has a second one, of the samples that it counted then.
    spectra: list[Bins]
    control: bool
    rate: float | None  #: of the tested samples, Hz
    announced: bool = False  #: whether the test found a spin
    decision: str = "undecided"  #: the test's answer so far

    def diagnose(self) -> Diagnosis:
        """Make every check that applies."""
        doubts = []
        for name, monitor in self.raw.items():
            if not self._sought.is_balanced:
                doubts += self._with_remedy(noise_checks.spikes(f"channel {name!r}", monitor))
            doubts += noise_checks.recorder_faults(f"channel {name!r}", monitor)
        i = self.tested[0]
        if i.n < 3 or not i.variance:
            return Diagnosis(doubts)
        if unfit := self._unfit_pair():
            return Diagnosis([*doubts, unfit])
        doubts += self._shared_signal()
        if not self._sought.is_balanced:
            doubts += self._white_noise_faults()
        findings = self._look_alikes(self.statistic, self.announced or self.decision == "H1")
        return Diagnosis(doubts + [finding.message for finding in findings], findings=findings)

    @cached_property
    def _sought(self) -> Sought:
        return Sought.by(self.statistic)

    def _unfit_pair(self) -> str | None:
        """Why the second channel cannot serve as the noise reference at all. No other comparison then makes sense."""
        if self.statistic.channels == 1 or len(self.tested) == 1:
            return None
        i, q = self.tested
        if np.array_equal(i.head, q.head):
            return "the two channels are identical, so the quadrature channel is no noise reference"
        if self._sought.match_gains or not q.variance:
            return None
        snr = self.settings.power if self.settings.snr else self.settings.power / min(i.variance, q.variance)
        most = max(1 + _FAR_BEYOND * snr, _LEAST_MISMATCH)
        second = "the control" if self.control else "the quadrature channel"
        if noise_checks.is_scaled_up(i, q, most):
            larger, smaller = "the in-phase channel", second
        elif noise_checks.is_scaled_up(q, i, most if self.settings.any_phase else _LEAST_MISMATCH):
            larger, smaller = second, "the in-phase channel"
        else:
            return None
        factor = math.sqrt(max(i.variance / q.variance, q.variance / i.variance))
        return (
            f"{larger} is noisier than {smaller} by a factor of {factor:,.4g} in size, far beyond any spin that the "
            "test was designed for: are they in different units, or is one of them the wrong channel? "
            "Name the unit in the file, or the channels with --channel and --quadrature"
        )

    @cached_property
    def _phase_deg(self) -> float | None:
        """The phase of a spin that a test at a known phase may miss."""
        if len(self.tested) == 1 or self.settings.any_phase:
            return None
        phases = (turned_spin(bins, self.statistic, bool(self.settings.t_skip)) for bins in self.spectra)
        return next((phase for phase in phases if phase is not None), None)

    def _shared_signal(self) -> list[str]:
        if self._phase_deg is not None and self.control:
            if abs(self._phase_deg) > _IN_QUADRATURE_DEG:
                return ["the control has more of what looks like a spin than the recording has: are the two swapped?"]
            return ["the control is correlated with the recording, so it may hold the same spin"]
        if self._phase_deg is not None:
            remedy = "correct --t-zero" if self.settings.t_skip else "turn the phase"
            if abs(self._phase_deg) > _IN_QUADRATURE_DEG and not self.settings.t_skip:
                remedy = "exchange them with --channel and --quadrature"
            return [
                f"the channels hold what looks like a spin at a phase of {self._phase_deg:.0f}°, which this test can "
                f"miss: {remedy}, or use --test balanced --any-phase"
            ]
        # Coloured noise alone correlates a correlator's two outputs, and `Balanced` withstands any shared noise.
        matters = len(self.tested) == 2 and not self.settings.t_skip and not self._sought.is_balanced
        if matters and any(map(are_correlated, self.spectra)):
            return self._with_remedy(["the channels are correlated with each other, but the error rates assume not"])
        return []

    def _look_alikes(self, statistic: Statistic, announced: bool) -> list[Finding]:
        by_kind: dict[str, Finding] = {}
        for bins in self.spectra:
            for finding in look_alikes(bins, statistic, announced=announced, control=self.control, rate=self.rate):
                by_kind.setdefault(finding.kind, finding)
        return list(by_kind.values())

    def _white_noise_faults(self) -> list[str]:
        """What upsets every test but `Balanced`."""
        i = self.tested[0]
        faults = []
        if i not in self.raw.values():  # a jump in frequency becomes a spike only in the correlator
            for side, monitor in zip(("in-phase", "quadrature"), self.tested, strict=False):
                faults += noise_checks.spikes(f"the {side} channel", monitor)
        memory = min(1 / max(min(self.settings.flip_probs, default=_USUAL_FLIP_PROB), 1e-12), i.n)
        is_turned = self._phase_deg is not None and not self.control  # the spin may then be in both channels
        faults += noise_checks.noise_faults("the in-phase channel", i, 1.0 if is_turned else self._spin_share, memory)
        for q in self.tested[1:]:
            faults += noise_checks.noise_faults("the quadrature channel", q, 1.0 if is_turned else 0.0, memory)
        return self._with_remedy(faults) + ([] if is_turned else self._level_faults())

    @property
    def _spin_share(self) -> float:
        """The share of the in-phase variance that a spin may hold: the designed one, or more if the data says so."""
        i = self.tested[0]
        designed = self.settings.power / (1 + self.settings.power)
        seen = 1 - (self.settings.noise_var or self.tested[-1].variance) / i.variance
        if seen <= designed:
            return designed
        return min(seen + 2 * math.sqrt(2 / i.n), 1.0)  # two standard errors more

    def _level_faults(self) -> list[str]:
        if self.settings.noise_var:
            return noise_checks.contradicted_noise_var(self.tested, self.settings.noise_var)
        i = self.tested[0]
        q = self.tested[-1]
        if not noise_checks.surely_smaller(i, q):
            return []
        return [
            f"the quadrature channel is noisier than the in-phase one (variance {q.variance:.4g} and "
            f"{i.variance:.4g}), which hides a spin: are their gains unequal, or are they swapped? "
            "--channel and --quadrature set their order"
        ]

    def _with_remedy(self, faults: list[str]) -> list[str]:
        """Name `Balanced` as the cure, unless the spectrum shows that it would be misled too."""
        if not faults:
            return []
        if len(self.tested) == 1:
            return [
                f"{fault}; --test balanced withstands this, given a second channel or a control" for fault in faults
            ]
        if self._misleads_balanced:
            return faults
        return [f"{fault}; --test balanced withstands this" for fault in faults]

    @cached_property
    def _misleads_balanced(self) -> bool:
        flip_probs = [min(max(p, 1e-9), 0.5) for p in self.settings.flip_probs] or [_USUAL_FLIP_PROB]
        return bool(self._look_alikes(Bank([Balanced(self.settings.power, p) for p in flip_probs]), announced=False))
