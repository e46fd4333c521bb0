"""Whether the difference between two channels looks like a spin, or like a gain error, a line or drift.

The tests on two channels assume that both carry the same noise, and take any slow excess in the first for a spin.
`look_alikes` fits that excess (see `excess`), and reports each part that is no spin if it is both certain and large
enough to move the test. A fault that is too weak to be certain of can still mislead the test, so it also asks whether
the whole record bears out the test's answer. docs/warnings.md gives the measured rates.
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
from .excess import CHANCES, DRIFTS, Excess, Parts, Regression
from .findings import (
    EITHER,
    FALSE_SPIN,
    MISS,
    MISSED_SPIN,
    NOT_BORNE_OUT,
    SLOW_FILTER,
    Answers,
    Finding,
    LookAlike,
    Words,
)
from .response import FEWEST_BINS, Response, Sought, usable_bins

#: For a shape that stands alone against the designed spin. A gain error needs the least evidence, as it is the least
#: like a spin. Tuned on streams with a fault, and on true spins at a bank's slowest rate.
_RIVAL_CHANCES = CHANCES | {"constant": 0.4, "drift": 0.015}
_BEATS = 4.0  # χ² by which one explanation of the record must beat the other. Derived: two standard errors
_STANDS_OUT = 3.0  # standard errors by which a spin must stand out beside drift, whose shape is nearly its own
#: Of the power of a resonance, or of a hum that is in step with the blocks, counts as an excess. Derived: it harms as
#: a steady excess of that size does.
_RINGING_SHARE = 0.3
#: Cycles a block at which a line meets every block at the same phase, or the opposite one. One channel then loses more
#: of it with the block's mean and slope than the other: up to 0.9 and 0.5 of its effect. Beyond these, under 0.1.
_IN_STEP = 0.5, 1.0
#: Of the noise, between a spin's corner frequency and four times that. Derived: a random walk falls 16 times, and
#: noise behind four poles falls this much once their time constant is about 0.6 of the spin's correlation time.
_STEEPEST_FALL = 700.0
_FEWEST_PERIODOGRAMS = 2.0  # from which that fall is judged. Chosen: a single mode may be high by chance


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
        in_step = [cycles / block for block in self.sought.blocks for cycles in _IN_STEP]
        for kind, lines in (("resonance", excess.ringing()), ("hum", excess.turning_lines(in_step))):
            for _, first, end in lines:
                by_kind[kind][0, first:end] += _RINGING_SHARE * (excess.prominence[first:end] - 1)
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
                at_risk = self._at_risk(kind, shares)
                found.append(LookAlike(kind, excess.bins.frequency, part, excess.noise, at_risk, share))
        return found

    def _at_risk(self, kind: str, shares: list[Array]) -> Answers:
        """The answers that a look-alike can cause, if it moves the members of the test by these `shares`."""
        # A resonance or a hum favours either channel. At any phase, every excess cancels a spin that lies across it.
        if kind in ("resonance", "hum") or self.sought.any_phase:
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

    def certain_faults(self) -> list[LookAlike]:
        """The look-alikes that are significant beside the best spin, and large enough to matter."""
        return self._harmful(self._certain, self._drift)

    def _spin_stands_out(self) -> bool:
        """Whether some spin, however weak, is certain beside drift and the significant shapes."""
        scores = self.regression.spin_scores(sorted({*DRIFTS, *self._significant}))
        sizes = np.linalg.norm(scores, axis=0) if self.sought.any_phase else scores[0]
        return bool(sizes.max() > _STANDS_OUT)

    def _lead_of_the_spin(self) -> tuple[float, Parts]:
        """By how much in χ² a spin that is at least as strong as designed beats its best rival; and that rival.

        The rival is noise alone, or else the one shape that fits best, which is charged for having been chosen. It is
        given as no shape if some weaker spin would fit as well.
        """
        thresholds = self.regression.thresholds(_RIVAL_CHANCES)
        explained = self.regression.explained([])
        best = int((explained.by_shape - thresholds).argmax())
        rival = self.regression.alone(best)
        by_rival = max(self.excess.support(*rival.shapes.values()) - thresholds[best], 0.0)
        by_spin = max(self.excess.support_for_at_least(response.designed) for response in self.responses)
        is_likely = by_rival > 0 and explained.by_shape[best] > explained.by_spin.max()
        return by_spin - by_rival, rival if is_likely else replace(rival, shapes={})

    def against_the_spin(self, words: Words) -> list[Finding]:
        """Why the record does not bear out the answer "spin", with the likeliest cause. Empty if it does.

        The cause may be small over the whole record: it may have come and gone, and drift is certain only at the lowest
        frequencies, while the test is misled by the part of it that a spin could fit as well.
        """
        if self._spin_stands_out():
            return []
        lead, rival = self._lead_of_the_spin()
        is_beaten = lead < -_BEATS
        suspects = self._harmful(self._certain, self._drift, any_size=True) + self._harmful(rival, None, any_size=True)
        for suspect in suspects:
            if "H1" in suspect.endangers and (is_beaten or (self._drift and suspect.kind == "drift")):
                return words.findings([replace(suspect, is_certain=False)])
        return [NOT_BORNE_OUT] if is_beaten else []

    def against_no_spin(self) -> list[Finding]:
        """That the record holds the designed spin after all, if it does."""
        return [MISSED_SPIN] if self._spin_stands_out() and self._lead_of_the_spin()[0] > _BEATS else []


def look_alikes(
    bins: Bins,
    statistic: Statistic,
    *,
    decision: str = "undecided",
    state: Array | None = None,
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
    decision
        The test's answer, if it should hold for the whole record. There is then a finding if the record does not bear
        it out, even if no look-alike can be named.
    state
        The statistic's, which tells how long its blocks have become. By default they are the first ones.
    control
        Whether the second channel is a separate recording, which changes only the words.
    rate
        Of the samples, in Hz, to give frequencies in hertz.

    Returns
    -------
    list of Finding
        Empty if nothing was found.
    """
    sought = Sought.by(statistic, state)
    if statistic.channels == 1 or usable_bins(bins).frequency.size < FEWEST_BINS:
        return []
    if sought.match_gains and not (bins.ii.any() and bins.qq.any()):  # a dead channel has no gain to match
        return []
    diagnosis = _Diagnosis(bins, sought)
    found = diagnosis.certain_faults()
    if sought.is_by_energy:
        found = [fit for fit in found if fit.kind in ("line", "resonance")]
    words = Words(
        control=control,
        rate=rate,
        any_phase=sought.any_phase,
        match_gains=sought.match_gains,
        is_balanced=sought.is_balanced,
        fastest_flip_prob=max(sought.flip_probs),
    )
    findings = words.findings(found)
    if not sought.is_by_energy and not any(decision in finding.endangers for finding in findings):
        if decision == "H1":
            findings += diagnosis.against_the_spin(words)
        elif decision == "H0":
            findings += diagnosis.against_no_spin()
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
