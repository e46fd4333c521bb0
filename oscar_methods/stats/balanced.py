"""A test for a spin that compares the two channels, and needs no model of the noise.

The record is cut into blocks, and each channel of a block into modes: slow cosines, with amplitudes i[m] and q[m].
If mode m holds noise of variance N[m], and the spin adds S[m] in one channel, the block's score is ::

    x = sum((1 / N - 1 / (N + S)) * (i**2 - q**2)) / 4

which is half the Gaussian log-likelihood ratio of a spin in i against a spin in q. The evidence then grows by ::

    llr += log(1 + stake * tanh(x))

Without a spin, x is as likely as -x, so exp(llr) is a martingale of mean 1 however wrong N and S are. Ville's
inequality then bounds the false alarms. This is not in the paper, whose Fisher test (section 2.3) also compares the
channels, but takes the noise to be white and Gaussian. docs/balanced.md has the argument and its conditions.
"""

import cmath
import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import chndtrinc, ndtri

from oscar_lib import _checks as check
from oscar_lib._checks import Array
from oscar_lib.stats.base import Data, Progress, Statistic, design_snr, settle, ville_thresholds

from . import balanced_kernels as kernels
from .balanced_blocks import PHASES, design_for_snr
from .balanced_kernels import Design
from .telegraph import Telegraph


class _Estimate(NamedTuple):
    """An estimate of the SNR θ, whose variance is from_noise + from_spin · θ²."""

    snr: complex  #: turned by twice the spin's phase
    from_noise: float
    from_spin: float


@dataclass(frozen=True)
class Balanced(Statistic):
    """Bets, block by block, that the in-phase channel looks more like the spin than the quadrature channel does.

    The false-alarm rate holds for noise of any colour, tails and level, with any offsets and slopes, on two
    conditions. Both channels must carry noise of the same distribution, and that noise must have no memory longer
    than a block. The miss rate is approximate (docs/balanced.md).

    Parameters
    ----------
    snr
        The spin's variance over that of the noise, both as recorded; offsets and drift do not count as noise.
    flip_prob
        Chance of a flip per sample. The spin shows only by its flips: a constant is taken for an offset.
    any_phase
        The spin may lie at any angle between the channels. The noise must then have no preferred direction.

    Examples
    --------
    Noise that has passed a lock-in's filter, first without a spin and then with one:

    >>> from oscar_lib import SPRT
    >>> from oscar_lib.models import Baseband
    >>> test = SPRT(Balanced(snr=0.3, flip_prob=0.04))
    >>> for true_snr in (0.0, 0.3):
    ...     i, q = Baseband(true_snr, flip_prob=0.04, noise="lockin", rng=1).draw(20_000, channels=2)
    ...     print(test.run(i, q).decision)
    H0
    H1
    """

    snr: float
    flip_prob: float
    any_phase: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        if not 1e-9 <= check.finite("flip_prob", self.flip_prob) <= 0.5:
            raise ValueError(f"flip_prob must lie between 1e-9 and 0.5 for Balanced, got {self.flip_prob}")
        if not isinstance(self.any_phase, bool | np.bool_):
            raise ValueError(f"any_phase must be True or False, got {self.any_phase!r}")
        settle(self, snr=design_snr(self.snr), flip_prob=float(self.flip_prob), any_phase=bool(self.any_phase))

    @cached_property
    def design(self) -> Design:
        """How the blocks are cut and weighed in white noise."""
        return design_for_snr(self.snr, self.flip_prob, self.any_phase, 0)

    @property
    def block(self) -> int:
        """Samples in a block, in white noise. The evidence moves only at the end of one."""
        return self.design.group * self.design.ramp.size

    @property
    def known_noise(self) -> None:
        return None

    @property
    def spin(self) -> tuple[str, float]:
        return "telegraph", self.flip_prob

    @property
    def is_exact(self) -> bool:
        return False

    @property
    def blockwise(self) -> bool:
        return True

    @property
    def phases(self) -> int:
        return PHASES if self.any_phase else 1

    def thresholds(self, pfa: float, pmiss: float) -> tuple[float, float]:
        """log pmiss and -log pfa, from Ville's inequality."""
        return ville_thresholds(pfa, pmiss)

    # Running the test.

    def initial_state(self) -> Array:
        """All zeros. `balanced_kernels` names the entries."""
        return np.zeros(kernels.RATIOS + self.phases)

    def advance(self, state: Array, data: Data, log_b: float, log_a: float, trace: Array) -> Progress:
        i, q = data
        done = 0
        stop = False
        while done < i.size and not stop:
            design = design_for_snr(self.snr, self.flip_prob, self.any_phase, int(state[kernels.RUNG]))
            used, llr, stop = kernels.advance(i[done:], q[done:], state, tuple(design), log_b, log_a, trace[done:])
            done += used
        return done, llr, stop

    def after_gap(self, state: Array, llr: float) -> float:
        """Only the open block goes, as the offsets may jump. What was learnt of the noise merely sizes the bets."""
        state[kernels.FILLED] = 0.0
        state[kernels.OPEN : kernels.MOMENTS] = 0.0
        state[kernels.ROWS : kernels.RATIOS] = 0.0
        return 0.0

    def wasted(self, state: Array) -> int:
        return int(state[kernels.FILLED])

    # What a run has measured.

    def _estimate(self, state: Array) -> _Estimate:
        length = state[kernels.LENGTH]
        moments = state[kernels.MOMENTS :]
        if self.any_phase:
            noise_energy = kernels.quieter(moments)
            energy = complex(state[kernels.ENERGY], state[kernels.ENERGY + 1])
            planes = 2
        else:
            noise_energy = moments[1]
            energy = complex(state[kernels.ENERGY])
            planes = 1
        noise_energy = max(noise_energy, 1e-12 * (moments[0] + moments[1]))
        # Bursts and spikes spread the blocks' estimates further than Gaussian noise would.
        one_block = state[kernels.LENGTH_SQUARED] / length**2
        seen = (state[kernels.SQUARES] - abs(energy) ** 2 * one_block) / planes / max(1 - one_block, 0.5)
        from_noise = max(seen, state[kernels.NOISE_SPREAD]) / noise_energy**2
        return _Estimate(energy / noise_energy, from_noise, state[kernels.SPIN_SPREAD] / length**2)

    def ratios(self, state: Array, n: int, snrs: Array) -> Array:
        """Approximate log-likelihood ratios of other SNRs, a row for each phase, from the sizes of the scores.

        This is the quasi-likelihood ∫ (estimate - θ) / variance(θ) dθ, as the bets' signs alone set no upper limit.
        """
        if not state[kernels.LENGTH]:
            return np.zeros((1, snrs.size))
        estimate, from_noise, from_spin = self._estimate(state)
        cosines, sines = self.design.phases
        along = estimate.real * cosines + estimate.imag * sines
        scaled = snrs * math.sqrt(from_spin / from_noise)
        gain = np.outer(along, np.arctan(scaled)) / math.sqrt(from_noise * from_spin)
        return gain - np.log1p(scaled**2) / (2 * from_spin)

    def slowdown(self, state: Array) -> float:
        """From the variance of the SNR estimate, over what white noise and the designed spin would give."""
        if state[kernels.LENGTH] < 4 * self.block:
            return 1.0
        mode_snrs = self.snr * self.design.spin
        weights = mode_snrs / (1 + mode_snrs)
        white = np.sum((weights * (2 + mode_snrs)) ** 2) / (weights @ self.design.spin) ** 2
        factor = float(self._estimate(state).from_noise * state[kernels.LENGTH] / self.block / white)
        return factor if factor > 1.3 else 1.0  # less may be chance; tuned

    def phase_deg(self, state: Array) -> tuple[float, float] | None:
        """The spin's angle, from the in-phase channel towards the quadrature one, that the data favours.

        Parameters
        ----------
        state
            That of a run, ``stream.memory``.

        Returns
        -------
        tuple or None
            The angle and about its standard error, in degrees. None without `any_phase`, or before the first bet.
        """
        if not self.any_phase or not state[kernels.LENGTH]:
            return None
        estimate = self._estimate(state)
        error = math.atan2(math.sqrt(estimate.from_noise), abs(estimate.snr))
        return math.degrees(cmath.phase(estimate.snr)) / 2, math.degrees(error) / 2

    # For planning, in white noise.

    def scores(self, i: Array, q: Array) -> Array:
        """The score x that was bet on in each block, at a known phase and in white noise.

        Parameters
        ----------
        i, q
            The in-phase and the quadrature channel.

        Returns
        -------
        ndarray
            One score for each whole block.
        """
        gains = np.diff(self.llr(i, q)[self.block - 1 :: self.block], prepend=0.0)
        return np.arctanh((np.expm1(gains) / self.design.stake).clip(-1 + 1e-9, 1 - 1e-9))

    def drifts(self) -> tuple[float, float]:
        """Approximate: of a Gaussian score, with the noise already learnt."""
        mode_snrs = self.snr * self.design.spin
        # The cap, which is tuned, stands for the blocks in which even a strong spin hardly shows.
        spread = math.sqrt(min(float(np.sum(mode_snrs**2 / (1 + mode_snrs))) / 4, 3.0))
        z, weights = np.polynomial.hermite_e.hermegauss(31)
        bets_h0 = self.design.stake * np.tanh(spread * z)
        bets_h1 = self.design.stake * np.tanh(spread**2 + spread * z)
        # log(1 + bet) is an even part, log(1 - bet²) / 2, plus an odd one, arctanh(bet). Given its size, a score is
        # positive with probability 1/2 under H0, where the odd part cancels, and (1 + tanh) / 2 under H1.
        down = np.average(np.log1p(-(bets_h0**2)), weights=weights) / 2
        even = np.average(np.log1p(-(bets_h1**2)), weights=weights) / 2
        odd = np.average(np.arctanh(bets_h1) * bets_h1, weights=weights) / self.design.stake
        return float(down) / self.block, float(even + odd) / self.block

    def passband(self, omega: Array) -> tuple[Array, float]:
        design = self.design
        groups = design.ramp.size
        weights = self.snr * design.spin / (1 + self.snr * design.spin)
        # The score is a quadratic form in the groups. Its mean along each diagonal is a filter's autocorrelation.
        form = (design.modes[:, :groups].T * weights) @ design.modes[:, :groups]
        lags = np.arange(1 - groups, groups)
        by_lag = np.array([np.trace(form, lag) for lag in lags]) / groups
        of_groups = np.cos(np.outer(omega * design.group, lags)) @ by_lag
        of_summing = (np.sinc(omega * design.group / (2 * np.pi)) / np.sinc(omega / (2 * np.pi))) ** 2
        return of_summing * of_groups, float(groups * (by_lag @ by_lag) / (weights @ weights))

    def own_fixed_size(self, pfa: float, pmiss: float) -> int:
        """Approximate. At an unknown phase the score's length is tested, which is a χ² of two degrees."""
        cost = 1.0
        if self.any_phase:
            cost = chndtrinc(-2 * math.log(pfa), 2, pmiss) / (ndtri(pfa) + ndtri(pmiss)) ** 2
        return math.ceil(cost * super().own_fixed_size(pfa, pmiss) / self.block) * self.block

    def fixed_size(self, pfa: float, pmiss: float) -> int:
        """That of the paper's fixed-size Fisher test (section 2.4.4), as for `Telegraph`."""
        return Telegraph(self.snr, self.flip_prob, None).fixed_size(pfa, pmiss)
