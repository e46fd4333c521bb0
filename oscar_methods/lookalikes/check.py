"""Whether the difference between two channels looks like a spin, or like a gain error, a line or drift.

The tests on two channels assume that both carry the same noise, and take any slow excess in the first for a spin.
`look_alikes` fits that excess (see `excess`), and reports each part that is no spin if it is both certain and large
enough to move the test. docs/warnings.md gives the measured rates.
"""

import math
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from oscar_lib._checks import Array
from oscar_lib.laws import spin_density
from oscar_lib.stats.base import Statistic

from ..spectrum import Bins
from ..stats.balanced import Balanced
from ..stats.bank import FLIP_PROBS, members_of
from .drift import lone_drift
from .excess import CONSTANT, COSINE, Excess, Parts, Regression, Shape
from .findings import SLOW_FILTER, Finding, LookAlike, Words

_FEWEST_BINS = 16  # chosen: with fewer, the noise cannot even be smoothed
#: A part matters from this share of the designed spin. Derived: it raises a false-alarm rate of 2% by a quarter.
_SHARE_OF_DESIGN = 0.03
#: It must also reach this share of the spin that is really there, whose own shape is known no better. Tuned on
#: simulated spins of up to 10 times the design SNR, in the noises of `NOISES` and behind slow filters.
_SHARE_OF_SPIN = 0.2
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
_PLAIN_TO_SEE = 20.0  # χ² of an excess from which the ordinary evidence is asked for again. Tuned on strong spins
_SPIN_IS_CERTAIN = 6.0  # χ² that a spin must add to a look-alike. Derived: the best of several spins, at about 2%
_CLEARLY_BETTER = 2.0  # χ² by which a look-alike must beat the designed spin. Tuned on streams with that spin
_RINGING_SHARE = 0.3  # of a resonance's power counts as an excess. Derived: it harms as a steady one of that size
_BLOCK_CUTOFF = 0.6  # cycles a block. Derived: taking out a mean and a slope halves the power of a tone near there
_SLOWEST = 1e-9  # flip probability that stands for a spin which never flips
_FILTERED_FALL = 30.0  # chosen: noise that falls this much above a spin's corner has passed a filter, and is not pink
_WIDEST_LINE = 8  # bins. Chosen: a wider part is called a band
_TURNED_SCORE = 3.4  # standard errors, which clean noise exceeds about once in 1,000 records
_TURNED_DEG = 10.0  # derived: a spin turned by less keeps 94% of its effect on the test
#: Of the noise, between a spin's corner frequency and four times that. Derived: a random walk falls 16 times, and
#: noise behind four poles falls this much once their time constant is about 0.6 of the spin's correlation time.
_STEEPEST_FALL = 700.0
_FEWEST_PERIODOGRAMS = 2.0  # near either frequency, for that fall to be judged. Chosen


@dataclass(frozen=True)
class Sought:
    """What a test looks for, and how."""

    members: tuple[Statistic, ...]
    any_phase: bool
    match_gains: bool

    @classmethod
    def by(cls, statistic: Statistic) -> "Sought":
        members = tuple(members_of(statistic).statistics)
        match_gains = all(getattr(member, "match_gains", False) for member in members)
        return cls(members, any(member.phases > 1 for member in members), match_gains)

    @property
    def is_by_energy(self) -> bool:
        """Whether the test takes any excess of energy for a spin. A gain error then cannot be told from one."""
        return any(member.spin[1] >= 0.5 for member in self.members)

    @property
    def flip_probs(self) -> list[float]:
        """Those of the spins that would be no surprise."""
        own = [max(member.spin[1], _SLOWEST) for member in self.members]
        return [*own, *FLIP_PROBS] if self.is_by_energy else own

    def as_tested(self, bins: Bins) -> Bins:
        """The spectrum as it is; or, if the test matches the gains, with both channels at one typical density."""
        if not self.match_gains:
            return bins
        usable = _usable(bins)
        if not usable.frequency.size:
            return bins
        along = np.quantile(usable.contrast.real, 0.5, weights=1 / usable.variance, method="inverted_cdf")
        along = float(np.clip(along, -1 + 1e-12, 1 - 1e-12))
        gain = math.sqrt((1 + along) / (1 - along))
        ii = (1 + bins.contrast.real) / gain
        qq = (1 - bins.contrast.real) * gain
        contrast = np.asarray((ii - qq + 2j * bins.contrast.imag) / (ii + qq), complex)
        return replace(bins, qq=bins.qq * gain**2, iq=bins.iq * gain, contrast=contrast)


def _usable(bins: Bins) -> Bins:
    return bins.select(np.isfinite(bins.variance) & np.isfinite(bins.ii + bins.qq) & (bins.ii + bins.qq > 0))


def _signal(member: Statistic) -> float | None:
    """The spin's level, for a statistic that is given one in place of an SNR."""
    return getattr(member, "signal", None)


def _spin_variance(member: Statistic, excess: Excess) -> float:
    """The variance of the spin that `member` is designed for, in the recording's unit squared."""
    if signal := _signal(member):
        return signal**2
    if member.known_noise:
        return member.snr * member.known_noise
    # Drift that is slower than a block does not count as noise.
    frequency = excess.bins.frequency
    slowest = 1 / member.block if member.block else 0.0
    noise = np.interp(np.maximum(frequency, slowest), frequency, excess.noise)
    return member.snr * float(2 * noise @ excess.bins.width)


def _designed_excess(member: Statistic, excess: Excess) -> Array:
    flip_prob = member.spin[1]
    return _spin_variance(member, excess) * excess.spin(flip_prob, excess.noise_in_band(flip_prob))


class _Response:
    """How far an excess moves one member of the test, as a share of what its designed spin does."""

    def __init__(self, member: Statistic, excess: Excess, match_gains: bool) -> None:
        bins = excess.bins
        flip_prob = max(member.spin[1], _SLOWEST)
        #: The excess of the designed spin.
        self.designed = _designed_excess(member, excess)
        # The Gaussian likelihood ratio weighs an excess by s / (1 + s), where s is the designed one.
        weights = bins.width * self.designed / (1 + self.designed)
        if member.blockwise:  # each block loses its mean and slope, which is a high-pass filter of the second order
            snr_in_band = _spin_variance(member, excess) / excess.noise_in_band(flip_prob)
            block = Balanced(min(max(snr_in_band, 1e-30), 1e30), flip_prob).block
            weights /= 1 + (_BLOCK_CUTOFF / (block * bins.frequency)) ** 4
        self._weights = np.tile(weights / (weights @ self.designed), (len(excess.values), 1))
        if match_gains:  # whatever raises a channel's first differences is taken off all its frequencies
            differences = bins.width * excess.noise * np.sin(np.pi * bins.frequency) ** 2
            self._weights[0] -= self._weights[0].sum() * differences / differences.sum()

    def __call__(self, excess: Array) -> Array:
        """One share for each plane."""
        return np.sum(self._weights * excess, axis=-1)

    def matters(self, part: Array, spin: Array) -> bool:
        """Whether this part of an excess is large enough to matter, beside the fitted `spin`."""
        size = np.linalg.norm(self(part))
        return bool(size > max(_SHARE_OF_DESIGN, _SHARE_OF_SPIN * float(np.linalg.norm(self(spin)))))


def _kind(shape: Shape) -> str:
    if shape.family in ("constant", "cosine"):
        return "gain"
    if shape.family == "drift" or shape.first == 0:
        return "drift"
    return "line" if shape.end - shape.first <= _WIDEST_LINE else "band"


class _Diagnosis:
    """The excess of one record, as one test sees it."""

    def __init__(self, bins: Bins, sought: Sought) -> None:
        self.sought = sought
        self._bins = sought.as_tested(bins)
        self.excess = Excess(_usable(self._bins), sought.any_phase)
        self.regression = Regression(self.excess, sought.flip_probs, free_gain=sought.match_gains)
        self.responses = [_Response(member, self.excess, sought.match_gains) for member in sought.members]

    def harmful(self, parts: Parts, any_size: bool = False) -> list[LookAlike]:
        """Each kind of look-alike in a fit that is large enough to matter; or with `any_size`, each kind."""
        excess = self.excess
        by_kind: dict[str, Array] = defaultdict(lambda: np.zeros(excess.values.shape))
        for shape, part in parts.shapes.items():
            kind = _kind(shape)
            # A contrast cannot exceed 1, so a strong line's size shows only in its power.
            by_kind[kind] += part * excess.prominence if kind == "line" else part
        for _, first, end in excess.ringing():
            by_kind["resonance"][0, first:end] += _RINGING_SHARE * (excess.prominence[first:end] - 1)
        spin = parts.spin
        if "drift" not in by_kind and (drift := lone_drift(self._bins, self.sought.flip_probs, self.sought.any_phase)):
            by_kind["drift"] = drift.density(excess.bins.frequency) / excess.noise
            # Wherever the drift is large, the spin that was fitted without it is no more than that drift.
            spin = spin * (np.linalg.norm(spin, axis=0) > 2 * np.linalg.norm(by_kind["drift"], axis=0))
        found = []
        for kind, part in by_kind.items():
            shares = [response(part) for response in self.responses if any_size or response.matters(part, spin)]
            if shares:
                passes_for_a_spin = self.sought.any_phase or max(shares, key=np.linalg.norm)[0] > 0
                found.append(LookAlike(kind, excess.bins.frequency, part, excess.noise, bool(passes_for_a_spin)))
        return found

    @cached_property
    def certain(self) -> Parts:
        """The best spin, and the shapes that are significant beside it."""
        return self.regression.parts(self.regression.select())

    @cached_property
    def _by_design(self) -> float:
        """The fall in χ² from a spin that is at least as strong as designed."""
        return max(self.regression.explained_by_at_least(_SEEN_SHARE * each.designed) for each in self.responses)

    @cached_property
    def _lacks_the_spin(self) -> bool:
        """Whether the record shows that it holds no spin as strong as designed."""
        strength = max(np.linalg.norm(response(self.certain.spin)) for response in self.responses)
        by_any_spin = self.regression.explained([]).by_spin.max()
        return bool(strength < _WEAK_SHARE and by_any_spin > self._by_design + _TOO_WEAK)

    @property
    def is_plain_to_see(self) -> bool:
        """Whether some spin, of whatever strength, stands far out of the noise."""
        return bool(self.regression.explained([]).by_spin.max() > _PLAIN_TO_SEE)

    def passing_faults(self) -> list[LookAlike]:
        """If the record holds no spin, whatever it certainly holds instead, however small.

        A fault that came and went can mislead the test, and yet be small over the whole record.
        """
        if not self._lacks_the_spin or np.linalg.norm(self.certain.spin_score) ** 2 > _SPIN_IS_CERTAIN:
            return []
        return [fit for fit in self.harmful(self.certain, any_size=True) if fit.passes_for_a_spin]

    def best_suspect(self) -> list[LookAlike]:
        """The shape, if any, that is not certain but that explains the excess better than the designed spin does."""
        regression = self.regression
        explained = regression.explained([])
        is_faint = self._lacks_the_spin and not self.is_plain_to_see
        frequency = self.excess.bins.frequency
        margins = explained.added - regression.thresholds(_CHANCES_WITHOUT_SPIN if is_faint else _CHANCES_IN_DOUBT)
        for k, (family, first, end) in enumerate(self.excess.shapes):
            if family == "band" and frequency[end - 1] > _SPIN_LIKE * frequency[first]:
                margins[k] = 0
        margins[explained.by_both.max(axis=1) - explained.by_shape > _SPIN_IS_CERTAIN] = 0
        margins[explained.by_shape < self._by_design + _CLEARLY_BETTER] = 0
        if margins.max() <= 0:
            return []
        return [fit for fit in self.harmful(regression.parts([int(margins.argmax())])) if fit.passes_for_a_spin]


def look_alikes(
    bins: Bins,
    statistic: Statistic,
    *,
    announced: Statistic | None = None,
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
        If the test has announced a spin that should fill the whole record: the statistic, or the bank's favoured
        member. A look-alike then needs less evidence, if the spectrum does not bear that spin out.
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
    if statistic.channels == 1 or _usable(bins).frequency.size < _FEWEST_BINS:
        return []
    if sought.match_gains and not (bins.ii.any() and bins.qq.any()):  # a dead channel has no gain to match
        return []
    diagnosis = _Diagnosis(bins, sought)
    found = diagnosis.harmful(diagnosis.certain)
    if sought.is_by_energy:
        found = [fit for fit in found if fit.kind in ("line", "resonance")]
    elif announced and not found:
        # In a bank, a slow member might account for a fault that has misled a fast one.
        is_alone = len(sought.members) == 1 or diagnosis.is_plain_to_see
        own = diagnosis if is_alone else _Diagnosis(bins, Sought.by(announced))
        found = [replace(suspect, is_certain=False) for suspect in own.passing_faults() or diagnosis.best_suspect()]
    words = Words(
        control=control,
        rate=rate,
        any_phase=sought.any_phase,
        match_gains=sought.match_gains,
        is_balanced=statistic.blockwise,
        fastest_flip_prob=max(sought.flip_probs),
    )
    findings = words.findings(found)
    if _filter_is_too_slow(bins, sought):
        findings.append(SLOW_FILTER)
    return findings


def _filter_is_too_slow(bins: Bins, sought: Sought) -> bool:
    """Whether the noise falls steeply within the band of the slowest spin, for a test that does not allow for that."""
    slowest = min(sought.members, key=lambda member: member.spin[1])
    if not slowest.blockwise or _signal(slowest):
        return False
    corner = slowest.spin[1] / np.pi
    levels = []
    for frequency in (corner, 4 * corner):
        near = bins.select(np.abs(np.log(bins.frequency / frequency)) < 0.2)
        if near.count.sum() < _FEWEST_PERIODOGRAMS:
            return False
        levels.append(min(np.median(near.ii), np.median(near.qq)))
    return bool(levels[0] > _STEEPEST_FALL * levels[1])


def turned_spin(bins: Bins, statistic: Statistic, behind_correlator: bool = False) -> float | None:
    """The phase of a spin that is surely not in phase, in degrees from the first channel towards the second.

    None if the channels share nothing, or only what is no spin, such as a hum or white noise. If the channels are
    `behind_correlator`, coloured noise also correlates each with the other's neighbouring samples, which is no spin.
    """
    bins = _usable(bins)
    if bins.frequency.size < _FEWEST_BINS:
        return None
    excess = Excess(bins, any_phase=True)
    regression = Regression(excess, Sought.by(statistic).flip_probs)
    expected = [CONSTANT, COSINE] if behind_correlator else [CONSTANT]
    along, across = regression.spin_scores(expected)
    if max(np.abs(across).max(), -along.min()) < _TURNED_SCORE:  # as it mostly is; the search for shapes is slow
        return None
    parts = regression.parts(regression.select(expected))
    along, across = parts.spin_score
    if max(abs(across), -along) < _TURNED_SCORE:
        return None
    weights = bins.width * np.abs(parts.spin).sum(axis=0)
    spin = parts.spin @ weights
    rest = sum((part * excess.prominence) @ weights for shape, part in parts.shapes.items() if _kind(shape) != "gain")
    phase_deg = math.degrees(math.atan2(spin[1], spin[0])) / 2
    if abs(phase_deg) < _TURNED_DEG or np.linalg.norm(rest) > np.linalg.norm(spin):
        return None
    return phase_deg


def are_correlated(bins: Bins) -> bool:
    """Whether the two channels are surely correlated, over all frequencies together."""
    bins = _usable(bins)
    if bins.frequency.size < _FEWEST_BINS:
        return False
    weights = 1 / (bins.variance * bins.dispersion)
    return bool(abs(bins.contrast.imag @ weights) > _TURNED_SCORE * math.sqrt(weights.sum()))


def designed_density(bins: Bins, statistic: Statistic) -> Array | None:
    """The density that the designed spin would add to the first channel, behind any filter that the noise shows.

    `statistic` is a single one, not a bank. The result is None if the record is too short.
    """
    usable = _usable(bins)
    if usable.frequency.size < _FEWEST_BINS:
        return None
    excess = Excess(usable, any_phase=statistic.phases > 1)
    flip_prob = max(statistic.spin[1], _SLOWEST)
    density = _spin_variance(statistic, excess) * spin_density(flip_prob, 2 * np.pi * bins.frequency)
    at_corner = np.interp(flip_prob / np.pi, usable.frequency, excess.noise)
    if at_corner > _FILTERED_FALL * excess.noise[-1]:
        noise = np.interp(np.maximum(bins.frequency, flip_prob / np.pi), usable.frequency, excess.noise)
        density *= np.minimum(noise / at_corner, 1)
    return density
