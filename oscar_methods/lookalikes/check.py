"""Whether the difference between two channels looks like a spin, or like a gain error, a line or drift.

The tests on two channels assume that both carry the same noise, and take any slow excess in the first for a spin.
`look_alikes` fits that excess (see `excess`), and reports each part that is no spin if it is both certain and large
enough to move the test. docs/warnings.md gives the measured rates.
"""

from collections import defaultdict
from dataclasses import replace
from functools import cached_property

import numpy as np

from oscar_lib._checks import Array
from oscar_lib.stats.base import Statistic

from ..spectrum import Bins
from ..stats.balanced import Balanced
from .drift import Drift, lone_drift
from .excess import DRIFTS, Excess, Parts, Regression
from .findings import EITHER, FALSE_SPIN, MISS, NOT_BORNE_OUT, SLOW_FILTER, Finding, LookAlike, Words
from .response import FEWEST_BINS, Response, Sought, usable_bins

#: As `excess.CHANCES`, once a spin has been announced: if the record is too short to say more than the test did, and
#: if it shows that no spin is as strong as designed. Tuned, so that clean noise and true spins still warn in under 2%.
_CHANCES_IN_DOUBT = {"constant": 0.4, "cosine": 0.0, "drift": 0.003, "peak": 0.6, "band": 0.1}
_CHANCES_WITHOUT_SPIN = {"constant": 0.4, "cosine": 0.0, "drift": 0.6, "peak": 0.6, "band": 2.0}
_WEAK_SHARE = 0.5  # of the designed spin, below which a fitted one is too weak. Derived: the test's own midpoint
_TOO_WEAK = 4.0  # χ² by which it must also beat the designed one. Derived: two standard errors
#: The designed spin may show as this share of itself: loud segments are scaled down, and a strong spin's excess is
#: weighted most where it happens to be low. Tuned on spins at the design, weak and strong.
_SEEN_SHARE = 0.7
_SPIN_LIKE = 4.0  # a band whose ends are this factor apart can be a spin's own, so it is no suspect. Chosen
_SPIN_IS_CERTAIN = 6.0  # χ² that a spin must add to a look-alike. Derived: the best of several spins, at about 2%
_BORNE_OUT = 9.0  # χ² that a spin must add to drift, whose shape is nearly its own. Derived: three standard errors
#: χ² of the best spin above which a record holds some excess. Tuned: about half of the false alarms in clean noise
#: stay below it. Warning of them all would be right, but would take clean noise beyond 2% of warnings.
_SOME_EXCESS = 3.0
_CLEARLY_BETTER = 2.0  # χ² by which a look-alike must beat the designed spin. Tuned on streams with that spin
_RINGING_SHARE = 0.3  # of a resonance's power counts as an excess. Derived: it harms as a steady one of that size
#: Of the noise, between a spin's corner frequency and four times that. Derived: a random walk falls 16 times, and
#: noise behind four poles falls this much once their time constant is about 0.6 of the spin's correlation time.
_STEEPEST_FALL = 700.0
_FEWEST_PERIODOGRAMS = 2.0  # from which that fall is judged, or a spin is ruled out. Chosen


class _Diagnosis:
    """The excess of one record, as one test sees it."""

    def __init__(self, bins: Bins, sought: Sought) -> None:
        self.sought = sought
        self._bins = sought.as_tested(bins)
        self.excess = Excess(usable_bins(self._bins), sought.any_phase)
        self.regression = Regression(self.excess, sought.flip_probs, free_gain=sought.match_gains)
        self.responses = [Response(member, self.excess, sought.match_gains) for member in sought.members]

    def _harmful(self, parts: Parts, drift: Drift | None, any_size: bool = False) -> list[LookAlike]:
        """Each kind of look-alike in a fit that is large enough to matter; or with `any_size`, each kind."""
        excess = self.excess
        by_kind: dict[str, Array] = defaultdict(lambda: np.zeros(excess.values.shape))
        for shape, part in parts.shapes.items():
            kind = shape.kind
            # A contrast cannot exceed 1, so a strong line's size shows only in its power.
            by_kind[kind] += part * excess.prominence if kind == "line" else part
        for _, first, end in excess.ringing():
            by_kind["resonance"][0, first:end] += _RINGING_SHARE * (excess.prominence[first:end] - 1)
        spin = parts.spin
        if "drift" not in by_kind and drift:
            by_kind["drift"] = drift.density(excess.bins.frequency) / excess.noise
            # Wherever the drift is large, the spin that was fitted without it is no more than that drift.
            spin = spin * (np.linalg.norm(spin, axis=0) > 2 * np.linalg.norm(by_kind["drift"], axis=0))
        found = []
        for kind, part in by_kind.items():
            shares = [response(part) for response in self.responses if any_size or response.matters(part, spin)]
            if shares:
                share = float(np.linalg.norm(shares, axis=1).max())
                found.append(
                    LookAlike(kind, excess.bins.frequency, part, excess.noise, self._at_risk(kind, shares), share)
                )
        return found

    def _at_risk(self, kind: str, shares: list[Array]) -> frozenset[str]:
        """The answers that a look-alike can cause, if it moves the members of the test by these `shares`."""
        if self.sought.any_phase or kind == "resonance":  # it adds to a spin at one phase, and cancels one at another
            return EITHER
        return frozenset().union(*(FALSE_SPIN if share[0] > 0 else MISS for share in shares))

    @cached_property
    def _significant(self) -> list[int]:
        return self.regression.select()

    @cached_property
    def _certain(self) -> Parts:
        """The best spin, and the shapes that are significant beside it."""
        return self.regression.parts(self._significant)

    @cached_property
    def _drift(self) -> Drift | None:
        return lone_drift(self._bins, self.sought.flip_probs, self.sought.any_phase)

    @cached_property
    def _by_design(self) -> float:
        """The fall in χ² from a spin that is at least as strong as designed."""
        return max(self.regression.explained_by_at_least(_SEEN_SHARE * each.designed) for each in self.responses)

    @cached_property
    def _lacks_the_spin(self) -> bool:
        """Whether the record shows that it holds no spin as strong as designed."""
        if self.excess.bins.count.max() < _FEWEST_PERIODOGRAMS:  # the test itself may have seen twice as much
            return False
        strength = max(np.linalg.norm(response(self._certain.spin)) for response in self.responses)
        by_any_spin = self.regression.explained([]).by_spin.max()
        return bool(strength < _WEAK_SHARE and by_any_spin > self._by_design + _TOO_WEAK)

    @cached_property
    def _is_unconfirmed(self) -> bool:
        """Whether there is reason to doubt a spin, and none stands out beside drift and the significant shapes."""
        if not (self._lacks_the_spin or self._drift):
            return False
        scores = self.regression.spin_scores(sorted({*DRIFTS, *self._significant}))
        return bool(np.linalg.norm(scores, axis=0).max() ** 2 < _BORNE_OUT)

    @property
    def has_unexplained_excess(self) -> bool:
        """Whether the record holds some excess, but too little for the designed spin, and no spin for certain."""
        has_excess = self.regression.explained([]).by_spin.max() > _SOME_EXCESS
        return bool(has_excess and self._lacks_the_spin and self._is_unconfirmed)

    def certain_faults(self) -> list[LookAlike]:
        """The look-alikes that are significant beside the best spin, and large enough to matter."""
        return self._harmful(self._certain, self._drift)

    def passing_faults(self) -> list[LookAlike]:
        """If the record does not confirm a spin, whatever it certainly holds instead, however small.

        A fault that came and went can mislead the test, and yet be small over the whole record. And drift is certain
        only at the lowest frequencies, while the test is misled by the part of it that a spin could fit as well.
        """
        if not self._is_unconfirmed:
            return []
        # A burst hardly shows in the fit, which scales loud segments down. In the slow power it does show, and there
        # a bank's slowest spin would account for it. But the record has confirmed no such spin.
        drift = self._drift or lone_drift(self._bins, [max(self.sought.flip_probs)], self.sought.any_phase)
        return [fit for fit in self._harmful(self._certain, drift, any_size=True) if "H1" in fit.endangers]

    def best_suspect(self) -> list[LookAlike]:
        """The shape, if any, that is not certain but that explains the excess better than the designed spin does."""
        regression = self.regression
        explained = regression.explained([])
        frequency = self.excess.bins.frequency
        chances = _CHANCES_WITHOUT_SPIN if self._lacks_the_spin else _CHANCES_IN_DOUBT
        margins = explained.added - regression.thresholds(chances)
        for k, (family, first, end) in enumerate(self.excess.shapes):
            if family == "band" and frequency[end - 1] > _SPIN_LIKE * frequency[first]:
                margins[k] = 0
        margins[explained.by_both.max(axis=1) - explained.by_shape > _SPIN_IS_CERTAIN] = 0
        margins[explained.by_shape < self._by_design + _CLEARLY_BETTER] = 0
        if margins.max() <= 0:
            return []
        parts = regression.parts([int(margins.argmax())])
        return [fit for fit in self._harmful(parts, self._drift) if "H1" in fit.endangers]


def look_alikes(
    bins: Bins,
    statistic: Statistic,
    *,
    announced: bool = False,
    control: bool = False,
    rate: float | None = None,
) -> list[Finding]:
    """What in a record's spectrum can pass for a spin, or hide one, in a test on two channels.

    Parameters
    ----------
    bins
        The spectrum of the samples that were tested.
    statistic
        The test's statistic. One that takes a single channel gets no findings, and one that goes by the energy alone
        is told only of lines.
    announced
        Whether the test has announced a spin that should fill the whole record. If the spectrum does not bear that
        spin out, a look-alike then needs less evidence, and there is a finding even if none can be named.
    control
        Whether the second channel is a separate recording, which changes only the words.
    rate
        Of the samples, in Hz, to give frequencies in hertz.

    Returns
    -------
    list of Finding
        Empty if nothing was found.
    """
    sought = Sought.by(statistic)
    if statistic.channels == 1 or usable_bins(bins).frequency.size < FEWEST_BINS:
        return []
    if sought.match_gains and not (bins.ii.any() and bins.qq.any()):  # a dead channel has no gain to match
        return []
    diagnosis = _Diagnosis(bins, sought)
    found = diagnosis.certain_faults()
    if sought.is_by_energy:
        found = [fit for fit in found if fit.kind in ("line", "resonance")]
    elif announced and not found:
        suspects = diagnosis.passing_faults() or diagnosis.best_suspect()
        found = [replace(suspect, is_certain=False) for suspect in suspects]
    words = Words(
        control=control,
        rate=rate,
        any_phase=sought.any_phase,
        match_gains=sought.match_gains,
        is_balanced=sought.is_balanced,
        fastest_flip_prob=max(sought.flip_probs),
    )
    findings = words.findings(found)
    if announced and not findings and not sought.is_by_energy and diagnosis.has_unexplained_excess:
        findings.append(NOT_BORNE_OUT)
    if _filter_is_too_slow(bins, sought):
        findings.append(SLOW_FILTER)
    return findings


def _filter_is_too_slow(bins: Bins, sought: Sought) -> bool:
    """Whether the noise falls steeply within the band of the slowest spin, for a test that does not allow for that."""
    slowest = min(sought.members, key=lambda member: member.spin[1])
    if not isinstance(slowest, Balanced):
        return False
    corner = slowest.spin[1] / np.pi
    levels = []
    for frequency in (corner, 4 * corner):
        near = bins.select(np.abs(np.log(bins.frequency / frequency)) < 0.2)
        if near.count.sum() < _FEWEST_PERIODOGRAMS:
            return False
        levels.append(min(np.median(near.ii), np.median(near.qq)))
    return bool(levels[0] > _STEEPEST_FALL * levels[1])
