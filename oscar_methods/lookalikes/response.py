"""What a test looks for in a spectrum, and how far any excess moves it."""

import math
from dataclasses import dataclass, replace

import numpy as np

from oscar_lib._checks import Array
from oscar_lib.laws import spin_density
from oscar_lib.stats.base import Statistic

from ..spectrum import Bins
from ..stats.balanced import Balanced, BlockBets
from ..stats.balanced_signal import within_range
from ..stats.bank import FLIP_PROBS, members_of
from .excess import Excess, running_median

FEWEST_BINS = 16  # chosen: with fewer, the noise cannot even be smoothed
#: A part matters from this share of the designed spin. Derived: it raises a false-alarm rate of 2% by a quarter.
_SHARE_OF_DESIGN = 0.03
#: It must also reach this share of the spin that is really there, whose own shape is known no better. Tuned on
#: simulated spins of up to 10 times the design SNR, in the noises of `NOISES` and behind slow filters.
_SHARE_OF_SPIN = 0.2
_BLOCK_CUTOFF = 0.6  # cycles a block. Derived: taking out a mean and a slope halves the power of a tone near there
_STOPPED = 0.03  # chosen: a bin with less than this share of the power on both sides of it has been filtered out
_SLOWEST = 1e-9  # flip probability that stands for a spin which never flips
_FILTERED_FALL = 30.0  # chosen: noise that falls this much above a spin's corner has passed a filter, and is not pink


@dataclass(frozen=True)
class Sought:
    """What a test looks for, and how."""

    members: tuple[Statistic, ...]
    any_phase: bool
    match_gains: bool
    blocks: tuple[int, ...]  #: samples in a block, for each member that bets on blocks

    @classmethod
    def by(cls, statistic: Statistic, state: Array | None = None) -> "Sought":
        """That of a single statistic, or of a bank, in a run that has that `state`, or else at its start."""
        members = tuple(members_of(statistic).statistics)
        parts = statistic.parts(statistic.initial_state() if state is None else state)
        blocks = tuple(member.block_in(own) for member, own in parts if isinstance(member, BlockBets))
        match_gains = all(getattr(member, "match_gains", False) for member in members)
        return cls(members, any(member.phases > 1 for member in members), match_gains, blocks)

    @property
    def is_balanced(self) -> bool:
        """Whether the test bets on blocks of two channels, and so withstands any noise that both have alike."""
        return len(self.blocks) == len(self.members)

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
        usable = usable_bins(bins)
        if not usable.frequency.size:
            return bins
        typical = np.quantile(usable.contrast.real, 0.5, weights=1 / usable.variance, method="inverted_cdf")
        along = float(np.clip(typical, -1 + 1e-12, 1 - 1e-12))
        gain = math.sqrt((1 + along) / (1 - along))
        ii = (1 + bins.contrast.real) / gain
        qq = (1 - bins.contrast.real) * gain
        contrast = np.asarray((ii - qq + 2j * bins.contrast.imag) / (ii + qq), complex)
        return replace(bins, qq=bins.qq * gain**2, iq=bins.iq * gain, contrast=contrast)


def usable_bins(bins: Bins) -> Bins:
    """The bins that have a contrast, and that no band-stop filter has emptied. What is left there moves no test."""
    power = bins.ii + bins.qq
    bins = bins.select(np.isfinite(bins.variance) & np.isfinite(power) & (power > 0))
    if bins.frequency.size < FEWEST_BINS:
        return bins
    power = bins.ii + bins.qq
    smooth = running_median(power)
    rim = np.minimum(np.maximum.accumulate(smooth), np.maximum.accumulate(smooth[::-1])[::-1])
    return bins.select(power > _STOPPED * rim)


def given_signal(member: Statistic) -> float | None:
    """The spin's level, for a statistic that is given one in place of an SNR."""
    return getattr(member, "signal", None)


def _spin_variance(member: Statistic, excess: Excess) -> float:
    """The variance of the spin that `member` is designed for, in the recording's unit squared."""
    if signal := given_signal(member):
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


class Response:
    """How far an excess moves one member of the test, as a share of what its designed spin does."""

    def __init__(self, member: Statistic, excess: Excess, match_gains: bool) -> None:
        bins = excess.bins
        flip_prob = max(member.spin[1], _SLOWEST)
        #: The excess of the designed spin.
        self.designed = _designed_excess(member, excess)
        # The Gaussian likelihood ratio weighs an excess by s / (1 + s), where s is the designed one.
        weights = bins.width * self.designed / (1 + self.designed)
        if isinstance(member, BlockBets):  # each block loses its mean and slope: a high-pass of the second order
            snr_in_band = _spin_variance(member, excess) / excess.noise_in_band(flip_prob)
            block = Balanced(within_range(snr_in_band), flip_prob).block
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


def designed_density(bins: Bins, statistic: Statistic) -> Array | None:
    """The density that the designed spin would add to the first channel, behind any filter that the noise shows.

    `statistic` is a single one, not a bank. The result is None if the record is too short.
    """
    usable = usable_bins(bins)
    if usable.frequency.size < FEWEST_BINS:
        return None
    excess = Excess(usable, any_phase=statistic.phases > 1)
    flip_prob = max(statistic.spin[1], _SLOWEST)
    density = _spin_variance(statistic, excess) * spin_density(flip_prob, 2 * np.pi * bins.frequency)
    at_corner = np.interp(flip_prob / np.pi, usable.frequency, excess.noise)
    if at_corner > _FILTERED_FALL * excess.noise[-1]:
        noise = np.interp(np.maximum(bins.frequency, flip_prob / np.pi), usable.frequency, excess.noise)
        density *= np.minimum(noise / at_corner, 1)
    return density
