"""The words for what the checks find: the fault, the answer that it endangers, its size, and a remedy that works."""

import math
from dataclasses import dataclass

import numpy as np

from oscar_lib._checks import Array
from oscar_lib._display import significant

from ..stats.balanced import MOST_MATCHED_FLIP_PROB

Answers = frozenset[str]  #: decisions that a fault can wrongly cause
FALSE_SPIN = frozenset({"H1"})
MISS = frozenset({"H0"})
EITHER = FALSE_SPIN | MISS
_DANGERS = {
    FALSE_SPIN: "that can pass for a spin, but not hide one",
    MISS: "that can hide a spin, but not pass for one",
    EITHER: "that can pass for a spin or hide one",
}
_CHANNELS = "the in-phase channel", "the quadrature channel"
_BALANCED_MATCHES = "--test balanced --match-gains withstands this"
_FILTER = "filter it out of both channels"
_BY_COIN = "a spin-off control, taken in an order chosen by coin, withstands this (docs/balanced.md)"


@dataclass(frozen=True, eq=False)
class LookAlike:
    """A fitted part of the excess that is no spin, and that is large enough to move the test."""

    kind: str  #: gain, line, band, drift, resonance or hum
    frequency: Array  #: cycles a sample
    excess: Array  #: at each frequency, with a row for each plane of `excess.Excess`
    noise: Array  #: the density that the excess is a share of
    endangers: Answers
    share: float  #: how far it moves the test, as a share of what the designed spin does
    is_certain: bool = True  #: if not, it only fits better than the spin that was announced

    @property
    def sizes(self) -> Array:
        return np.linalg.norm(self.excess, axis=0)

    @property
    def at_peak(self) -> Array:
        """The excess in each plane, where it is largest."""
        return self.excess[:, self.sizes.argmax()]

    @property
    def density(self) -> Array:
        """The excess as a density, in the plane where it is largest."""
        return self.excess[np.abs(self.at_peak).argmax()] * self.noise


@dataclass(frozen=True, eq=False)
class Finding:
    """Something in the samples that breaks a test's assumptions."""

    kind: str  #: such as gain, line, drift or spike
    what: str  #: what was seen, in words
    endangers: Answers = EITHER
    size: str = ""  #: beside the designed spin, in words
    remedy: str = ""
    fit: LookAlike | None = None  #: the curve behind it, if there is one

    @property
    def message(self) -> str:
        """The warning, for people."""
        return "; ".join(filter(None, [self.what, self.size, _DANGERS[self.endangers], self.remedy]))


def times(factor: float) -> str:
    """A factor to two digits, such as "0.35 times" or "1,200 times"."""
    rounded = significant(factor, 2)
    return f"{rounded:#.2g} times" if rounded < 10 else f"{rounded:,.0f} times"


SLOW_FILTER = Finding(
    "slow filter",
    "the noise stays smooth for about as long as the spin keeps its state",
    remedy="shorten the lock-in's time constant",
)
NOT_BORNE_OUT = Finding(
    "faint excess",
    "the whole record does not bear out the spin: it shows too little for one as strong as designed, and that little "
    "may be a weaker spin, slow noise in one channel, hum, or chance",
    FALSE_SPIN,
)
MISSED_SPIN = Finding(
    "missed spin",
    'the whole record does not bear out "no spin": it shows one about as strong as designed, which may have come after '
    "the decision, or have been hidden by hum or by chance",
    MISS,
)


@dataclass(frozen=True)
class Words:
    """Puts look-alikes into words, for one test on one record."""

    control: bool  #: whether the second channel is a separate recording
    rate: float | None  #: Hz
    any_phase: bool
    match_gains: bool
    is_balanced: bool
    fastest_flip_prob: float

    def findings(self, found: list[LookAlike]) -> list[Finding]:
        """One for each look-alike."""
        has_pickup = any(self._is_fast(fit) for fit in found)
        findings = []
        for fit in found:
            kind, what, remedy = self._describe(fit, has_pickup)
            if not fit.is_certain:
                what = f"the whole record does not bear out the spin, and rather suggests that {what}"
            size = f"it moves the test about {times(fit.share)} as far as the designed spin does"
            findings.append(Finding(kind, what, fit.endangers, size, remedy, fit))
        return findings

    def _describe(self, fit: LookAlike, has_pickup: bool) -> tuple[str, str, str]:
        """The kind, what was seen, and any remedy."""
        if fit.kind == "gain":
            return self._describe_flat(fit, has_pickup)
        louder, quieter = self._sides(fit)
        peak = self._frequency(fit.frequency[fit.sizes.argmax()])
        if fit.kind == "resonance":
            what = f"each channel has its own narrow line at {peak}: a resonance, which favours one for long stretches"
            return "resonance", what, _FILTER
        if fit.kind == "hum":
            what = f"both channels have a line at {peak}, in step with the test's blocks, which then favour one of them"
            return "hum", what, _FILTER
        if fit.kind == "drift":
            what = f"{louder} has more slow noise than {quieter}: it drifts alone, or holds a far slower spin"
            return "drift", what, _BY_COIN
        if fit.kind == "line":
            seen = f"a line (a hum or a tone) at {peak}"
        else:
            covered = fit.frequency[fit.sizes > 0]
            seen = f"a band of noise from {self._frequency(covered[0])} to {self._frequency(covered[-1])}"
        if self.match_gains and self._is_fast(fit):
            what = f"{louder} has fast pickup of its own, {seen}, which misleads --match-gains"
            return "pickup", what, _FILTER
        return fit.kind, f"{louder} has {seen} beyond what {quieter} has", _FILTER

    def _describe_flat(self, fit: LookAlike, has_pickup: bool) -> tuple[str, str, str]:
        if self._is_shared(fit):
            what = "the two channels share part of their noise at every frequency"
            return "shared noise", what, "a test at a known phase withstands this"
        louder, quieter = self._sides(fit)
        gain = math.sqrt(1 + abs(fit.at_peak[0]))
        by = f"{100 * (gain - 1):.2g}%" if gain < 1.9 else f"a factor of {gain:,.1f}"
        what = f"the gains are unequal: {louder} is noisier than {quieter} at every frequency, by about {by} in size"
        if has_pickup or self.fastest_flip_prob > MOST_MATCHED_FLIP_PROB:
            return "gain", what, ""
        return "gain", what, "--match-gains removes this" if self.is_balanced else _BALANCED_MATCHES

    def _is_shared(self, fit: LookAlike) -> bool:
        """Whether it lies more between the two channels than in either."""
        return self.any_phase and abs(fit.at_peak[1]) > abs(fit.at_peak[0])

    def _is_fast(self, fit: LookAlike) -> bool:
        """Whether it lies well beyond the corner frequency of the fastest spin."""
        is_local = fit.kind in ("line", "band")
        return is_local and fit.frequency[fit.sizes > 0][-1] > 4 * self.fastest_flip_prob / np.pi

    def _sides(self, fit: LookAlike) -> tuple[str, str]:
        """Where the excess is, and where it is not."""
        if self._is_shared(fit):
            return "one direction between the channels", "the direction across it"
        first, second = ("the recording", "the control") if self.control else _CHANNELS
        return (first, second) if fit.at_peak[0] > 0 else (second, first)

    def _frequency(self, cycles: float) -> str:
        return f"{cycles * self.rate:.3g} Hz" if self.rate else f"{cycles:.3g} cycles a sample"
