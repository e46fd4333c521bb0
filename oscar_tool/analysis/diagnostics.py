"""Whether a run's samples keep the assumptions of its test: which checks apply, and what remedy helps."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from oscar_lib._checks import Array
from oscar_lib.stats.base import Statistic
from oscar_methods.lookalikes.check import look_alikes
from oscar_methods.lookalikes.findings import EITHER, FALSE_SPIN, MISS, Answers, Finding
from oscar_methods.lookalikes.response import Sought
from oscar_methods.lookalikes.shared import are_correlated, turned_spin
from oscar_methods.spectrum import Bins
from oscar_methods.stats.balanced import Balanced
from oscar_methods.stats.bank import Bank

from . import noise_checks
from .monitor import Monitor
from .noise_checks import Channel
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

    decision: str = "undecided"  #: the test's answer so far
    doubts: list[str] = field(default_factory=list)  #: warnings of faults that could have caused that answer
    remarks: list[str] = field(default_factory=list)  #: other warnings
    findings: list[Finding] = field(default_factory=list)  #: the look-alikes among the warnings, for the plot

    @property
    def warnings(self) -> list[str]:
        return self.doubts + self.remarks

    def add(self, message: str, endangers: Answers) -> None:
        """Warn of a fault that can cause the answers in `endangers`. Before any answer, every fault is a doubt."""
        if self.decision in EITHER - endangers:
            bias = "high" if endangers == FALSE_SPIN else "low"
            self.remarks.append(f"{message} (this answer stands, but the bounds on the spin may be too {bias})")
        else:
            self.doubts.append(message)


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
    decision: str = "undecided"  #: the test's answer so far
    memory: Array | None = None  #: the state of its statistic

    def diagnose(self) -> Diagnosis:
        """Make every check that applies."""
        diagnosis = Diagnosis(self.decision)
        faults = self._recorded_faults()
        i = self.tested[0]
        if i.n >= 3 and i.variance:
            if unfit := self._unfit_pair():
                faults.append(unfit)
            else:
                diagnosis.findings.extend(self._look_alikes(self.statistic, self.decision, self.memory))
                faults += self._shared_signal() + self._white_noise_faults() + diagnosis.findings
        for fault in faults:
            diagnosis.add(fault.message, fault.endangers)
        return diagnosis

    @cached_property
    def _sought(self) -> Sought:
        return Sought.by(self.statistic)

    @cached_property
    def _spin_variance(self) -> float:
        """That of the designed spin, in the tested samples."""
        power = self.statistic.snr
        if self.settings.snr is None or not self.tested[0].n:
            return power
        return power * (self.settings.noise_var or min(monitor.variance for monitor in self.tested))

    @cached_property
    def _channels(self) -> list[Channel]:
        """The tested ones. A second one that the test does not use stands for the noise of the first."""
        names = "the in-phase channel", "the quadrature channel"
        sides = FALSE_SPIN, MISS if self.statistic.channels == 2 else EITHER
        if self.settings.any_phase:
            sides = EITHER, EITHER
        return [Channel(*each, self._spin_variance) for each in zip(names, self.tested, sides, strict=False)]

    def _recorded_faults(self) -> list[Finding]:
        faults = []
        for (name, monitor), tested in zip(self.raw.items(), self._channels, strict=False):
            if_louder = EITHER if self.settings.t_skip else tested.if_louder  # a correlator feeds both channels
            channel = Channel(f"channel {name!r}", monitor, if_louder, tested.spin if monitor in self.tested else None)
            if not self._sought.is_balanced:
                faults += self._with_remedy(noise_checks.spikes(channel, bool(self.settings.noise_var)))
            faults += noise_checks.recorder_faults(channel)
        return faults

    def _unfit_pair(self) -> Finding | None:
        """Why the second channel cannot serve as the noise reference at all. No other comparison then makes sense."""
        if self.statistic.channels == 1 or len(self.tested) == 1:
            return None
        i, q = self.tested
        if np.array_equal(i.head, q.head):
            return Finding("identical", "the two channels are identical, so the second is no noise reference")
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
        what = (
            f"{larger} is noisier than {smaller} by a factor of {factor:,.4g} in size, far beyond any spin that the "
            "test was designed for, so they may be in different units, or one may be the wrong channel"
        )
        remedy = "name the unit in the file, or the channels with --channel and --quadrature"
        return Finding("units", what, remedy=remedy)

    @cached_property
    def _phase_deg(self) -> float | None:
        """The phase of a spin that a test at a known phase may miss."""
        if len(self.tested) == 1 or self.settings.any_phase:
            return None
        phases = (turned_spin(bins, self.statistic, bool(self.settings.t_skip)) for bins in self.spectra)
        return next((phase for phase in phases if phase is not None), None)

    def _shared_signal(self) -> list[Finding]:
        if self._phase_deg is not None:
            return [self._turned_spin(self._phase_deg)]
        # Coloured noise alone correlates a correlator's two outputs, and `Balanced` withstands any shared noise.
        matters = len(self.tested) == 2 and not self.settings.t_skip and not self._sought.is_balanced
        if matters and any(map(are_correlated, self.spectra)):
            what = "the channels are correlated with each other, but the error rates assume not"
            return self._with_remedy([Finding("shared noise", what)])
        return []

    def _turned_spin(self, phase_deg: float) -> Finding:
        is_swapped = abs(phase_deg) > _IN_QUADRATURE_DEG
        angle = math.radians(phase_deg)
        seen = math.cos(2 * angle) if self.statistic.channels == 2 else math.cos(angle) ** 2
        size = f"the test sees {max(seen, 0):.0%} of its power"
        # It may be noise that both channels pick up. Only a test that sets one against the other is safe from that.
        compares = self.statistic.channels == 2 and (self._sought.is_balanced or self._sought.is_by_energy)
        endangers = MISS if compares else EITHER
        if self.control and is_swapped:
            what = "the control has more of what looks like a spin than the recording has, so the two may be swapped"
            return Finding("phase", what, endangers, size)
        if self.control:
            what = "the control is correlated with the recording, so it may hold the same spin"
            return Finding("phase", what, endangers, size)
        remedy = "correct --t-zero" if self.settings.t_skip else "turn the phase"
        if is_swapped and not self.settings.t_skip:
            remedy = "exchange them with --channel and --quadrature"
        what = f"the channels hold what looks like a spin at a phase of {phase_deg:.0f}°"
        return Finding("phase", what, endangers, size, f"{remedy}, or use --test balanced --any-phase")

    def _look_alikes(
        self, statistic: Statistic, decision: str = "undecided", state: Array | None = None
    ) -> list[Finding]:
        by_kind: dict[str, Finding] = {}
        for bins in self.spectra:
            found = look_alikes(bins, statistic, decision=decision, state=state, control=self.control, rate=self.rate)
            for finding in found:
                by_kind.setdefault(finding.kind, finding)
        return list(by_kind.values())

    def _white_noise_faults(self) -> list[Finding]:
        """What upsets every test but `Balanced`."""
        if self._sought.is_balanced:
            return []
        i = self._channels[0]
        faults = []
        if i.monitor not in self.raw.values():  # a jump in frequency becomes a spike only in the correlator
            for channel in self._channels:
                faults += noise_checks.spikes(channel, bool(self.settings.noise_var))
        memory = min(1 / max(min(self.settings.flip_probs, default=_USUAL_FLIP_PROB), 1e-12), i.monitor.n)
        is_turned = self._phase_deg is not None and not self.control  # the spin may then be in both channels
        # Slow noise in the first channel alone only adds to what a spin would give. Noise that both channels have also
        # widens the scatter of the energy, and it shows first in the second one, where no spin can explain it.
        if_slow = EITHER if len(self.tested) == 1 and self._sought.is_by_energy else FALSE_SPIN
        faults += noise_checks.noise_faults(i, 1.0 if is_turned else self._spin_share, memory, if_slow)
        for q in self._channels[1:]:
            faults += noise_checks.noise_faults(q, 1.0 if is_turned else 0.0, memory, EITHER)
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

    def _level_faults(self) -> list[Finding]:
        if self.settings.noise_var:
            return noise_checks.contradicted_noise_var(self._channels, self.settings.noise_var)
        i = self.tested[0]
        q = self.tested[-1]
        if not noise_checks.surely_smaller(i, q):
            return []
        what = f"is noisier than the in-phase one (variance {q.variance:.4g} and {i.variance:.4g})"
        remedy = "if they are swapped, --channel and --quadrature set their order"
        return self._channels[-1].fault("noise level", what, MISS, q.variance - i.variance, remedy)

    def _with_remedy(self, faults: list[Finding]) -> list[Finding]:
        """Name `Balanced` as the cure, unless the spectrum shows that it would be misled too."""
        remedy = "--test balanced withstands this"
        if len(self.tested) == 1:
            remedy += ", given a second channel or a control"
        elif faults and self._misleads_balanced:
            return faults
        return [replace(fault, remedy=remedy) for fault in faults]

    @cached_property
    def _misleads_balanced(self) -> bool:
        flip_probs = [min(max(p, 1e-9), 0.5) for p in self.settings.flip_probs] or [_USUAL_FLIP_PROB]
        return bool(self._look_alikes(Bank([Balanced(self.settings.power, p) for p in flip_probs])))
