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
from abc import abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import chndtrinc, ndtri

from oscar_lib import _checks as check
from oscar_lib._checks import Array
from oscar_lib.laws import spin_density
from oscar_lib.stats.base import Data, Progress, Statistic, design_snr, settle, ville_thresholds

from . import balanced_kernels as kernels
from .balanced_blocks import PHASES, design_for_snr
from .balanced_kernels import Design
from .telegraph import Telegraph

MOST_MATCHED_FLIP_PROB = 0.25  # chosen: at 0.5 the spin is white, and so cannot be told from a gain at all


def block_gains(mode_snrs: Array, stake: float, share: float = 1.0) -> tuple[float, float]:
    """The mean change in the evidence from one block, if its score is Gaussian and the noise already learnt.

    Parameters
    ----------
    mode_snrs
        The spin's power over the noise's in each mode.
    stake
        The most that the block can lose, as a share of exp Λ.
    share
        The share of the modes' information that the score keeps.

    Returns
    -------
    tuple
        Under H0 and under H1; approximate.
    """
    # The cap, which is tuned, stands for the blocks in which even a strong spin hardly shows.
    spread = math.sqrt(min(share * float(np.sum(mode_snrs**2 / (1 + mode_snrs))) / 4, 3.0))
    z, weights = np.polynomial.hermite_e.hermegauss(31)
    bets_h0 = stake * np.tanh(spread * z)
    bets_h1 = stake * np.tanh(spread**2 + spread * z)
    # log(1 + bet) is an even part, log(1 - bet²) / 2, plus an odd one, arctanh(bet). Given its size, a score is
    # positive with probability 1/2 under H0, where the odd part cancels, and (1 + tanh) / 2 under H1.
    down = np.average(np.log1p(-(bets_h0**2)), weights=weights) / 2
    even = np.average(np.log1p(-(bets_h1**2)), weights=weights) / 2
    odd = np.average(np.arctanh(bets_h1) * bets_h1, weights=weights) / stake
    return float(down), float(even + odd)


class Parts(NamedTuple):
    """The parts of a state, as views, in the order in which they are stored. `balanced_kernels` names the entries."""

    fit: Array  #: empty except for a `BalancedSignal`
    gains: Array  #: empty without `match_gains`
    main: Array


class _Estimate(NamedTuple):
    """An estimate of the SNR θ, whose variance is from_noise + from_spin · θ²."""

    snr: complex  #: turned by twice the spin's phase
    from_noise: float
    from_spin: float


class BlockBets(Statistic):
    """What `Balanced` and `BalancedSignal` share: the bets, and the estimate of the spin that they give."""

    flip_prob: float
    any_phase: bool
    match_gains: bool
    _fit_size = 0

    @property
    @abstractmethod
    def design(self) -> Design:
        """How the first blocks are cut and weighed."""

    @abstractmethod
    def _on_rung(self, rung: int) -> Design:
        """The same, on any rung of the ladder of block lengths."""

    @abstractmethod
    def _advance_once(self, parts: Parts, data: Data, log_b: float, log_a: float, trace: Array) -> Progress:
        """As `advance`, but only for as long as one `Design` holds."""

    @abstractmethod
    def _noise_energy(self, main: Array) -> float:
        """The noise variance that `snr` is measured against, summed as the entry ENERGY is."""

    def _settle_options(self) -> None:
        if not 1e-9 <= check.finite("flip_prob", self.flip_prob) <= 0.5:
            raise ValueError(f"flip_prob must lie between 1e-9 and 0.5 for Balanced, got {self.flip_prob}")
        for name in ("any_phase", "match_gains"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise ValueError(f"{name} must be True or False, got {getattr(self, name)!r}")
        if self.match_gains and self.flip_prob > MOST_MATCHED_FLIP_PROB:
            raise ValueError(
                f"match_gains needs a flip_prob of at most {MOST_MATCHED_FLIP_PROB}, got {self.flip_prob}: "
                "a faster spin looks like a higher gain, so sample faster"
            )
        settle(self, flip_prob=float(self.flip_prob))
        settle(self, any_phase=bool(self.any_phase), match_gains=bool(self.match_gains))

    def _repr(self, strength: str) -> str:
        """Reports hold this text, so `match_gains` shows only if it is set."""
        names = [strength, "flip_prob", "any_phase"]
        if self.match_gains:
            names.append("match_gains")
        return f"{type(self).__name__}({', '.join(f'{name}={getattr(self, name)!r}' for name in names)})"

    @property
    def block(self) -> int:
        """Samples in each of the first blocks. The evidence moves only at the end of a block."""
        return self.design.length

    def block_in(self, state: Array) -> int:
        """Samples in each block by now, for a run with that `state`. The noise can lengthen them."""
        return self._on_rung(int(self._split(state).main[kernels.RUNG])).length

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

    @property
    def _main_start(self) -> int:
        return self._fit_size + (kernels.GAINS_SIZE if self.match_gains else 0)

    def _split(self, state: Array) -> Parts:
        start = self._main_start
        return Parts(state[: self._fit_size], state[self._fit_size : start], state[start:])

    def initial_state(self) -> Array:
        """All zeros. The evidence at each phase comes last."""
        return np.zeros(self._main_start + kernels.RATIOS + self.phases)

    def advance(self, state: Array, data: Data, log_b: float, log_a: float, trace: Array) -> Progress:
        i, q = data
        parts = self._split(state)
        done = 0
        stop = False
        while done < i.size and not stop:
            used, llr, stop = self._advance_once(parts, (i[done:], q[done:]), log_b, log_a, trace[done:])
            done += used
        return done, llr, stop

    def after_gap(self, state: Array, llr: float) -> float:
        """Only the open block goes, as the offsets may jump. What was learnt of the noise merely sizes the bets."""
        _, gains, main = self._split(state)
        main[kernels.FILLED] = 0.0
        main[kernels.OPEN : kernels.MOMENTS] = 0.0
        main[kernels.ROWS : kernels.RATIOS] = 0.0
        gains[kernels.LAST : kernels.MATCHED] = 0.0
        return 0.0

    def wasted(self, state: Array) -> int:
        return int(self._split(state).main[kernels.FILLED])

    # What a run has measured.

    def _estimate(self, main: Array) -> _Estimate:
        length = main[kernels.LENGTH]
        noise_energy = self._noise_energy(main)
        if self.any_phase:
            energy = complex(main[kernels.ENERGY], main[kernels.ENERGY + 1])
            planes = 2
        else:
            energy = complex(main[kernels.ENERGY])
            planes = 1
        # Bursts and spikes spread the blocks' estimates further than Gaussian noise would.
        one_block = main[kernels.LENGTH_SQUARED] / length**2
        seen = (main[kernels.SQUARES] - abs(energy) ** 2 * one_block) / planes / max(1 - one_block, 0.5)
        from_noise = max(seen, main[kernels.NOISE_SPREAD]) / noise_energy**2
        return _Estimate(energy / noise_energy, from_noise, main[kernels.SPIN_SPREAD] / length**2)

    def _as_estimated(self, parts: Parts, snrs: Array) -> Array:
        """What the estimate would come to under spins of these SNRs: one row, or a row for each phase."""
        return snrs

    def ratios(self, state: Array, n: int, snrs: Array) -> Array:
        """Approximate log-likelihood ratios of other SNRs, a row for each phase, from the sizes of the scores.

        This is the quasi-likelihood ∫ (estimate - θ) / variance(θ) dθ, as the bets' signs alone set no upper limit.
        """
        parts = self._split(state)
        if not parts.main[kernels.LENGTH]:
            return np.zeros((1, snrs.size))
        estimate, from_noise, from_spin = self._estimate(parts.main)
        cosines, sines = self.design.phases
        along = estimate.real * cosines + estimate.imag * sines
        scaled = self._as_estimated(parts, snrs) * math.sqrt(from_spin / from_noise)
        gain = along[:, None] * np.arctan(scaled) / math.sqrt(from_noise * from_spin)
        return gain - np.log1p(scaled**2) / (2 * from_spin)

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
        main = self._split(state).main
        if not self.any_phase or not main[kernels.LENGTH]:
            return None
        estimate = self._estimate(main)
        error = math.atan2(math.sqrt(estimate.from_noise), abs(estimate.snr))
        return math.degrees(cmath.phase(estimate.snr)) / 2, math.degrees(error) / 2


@dataclass(frozen=True)
class Balanced(BlockBets):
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
    match_gains
        The channels may differ by a constant factor. Each block of each channel is divided by the RMS of its own
        first differences. The two noise spectra must then have the same shape right up to half the sample rate.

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
    match_gains: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        self._settle_options()
        settle(self, snr=design_snr(self.snr))

    def __repr__(self) -> str:
        return self._repr("snr")

    @cached_property
    def design(self) -> Design:
        """How the blocks are cut and weighed in white noise. In red noise they grow longer."""
        return self._on_rung(0)

    def _on_rung(self, rung: int) -> Design:
        return design_for_snr(self.snr, self.flip_prob, self.any_phase, rung)

    def _advance_once(self, parts: Parts, data: Data, log_b: float, log_a: float, trace: Array) -> Progress:
        i, q = data
        design = self._on_rung(int(parts.main[kernels.RUNG]))
        return kernels.advance(i, q, parts.main, parts.gains, parts.fit, tuple(design), log_b, log_a, trace)

    def _noise_energy(self, main: Array) -> float:
        moments = main[kernels.MOMENTS :]
        quiet = kernels.quieter(moments) if self.any_phase else moments[1]
        return max(quiet, 1e-12 * (moments[0] + moments[1]))

    def _as_estimated(self, parts: Parts, snrs: Array) -> Array:
        """With `match_gains`, a strong spin raises its own channel's steps, and the other channel is scaled up too."""
        _, gains, main = parts
        if not self.match_gains or not gains[kernels.STEP_ENERGY]:
            return snrs
        # The steps measure the spectrum near the noise's RMS frequency, where 4 sin²(ω / 2) is this ratio.
        squared = min(gains[kernels.STEP_ENERGY] / self._noise_energy(main), 4.0)
        in_steps = spin_density(self.flip_prob, np.array([2 * math.asin(math.sqrt(squared) / 2)]))
        in_band = kernels.quieter(main[kernels.IN_BAND :])
        if in_band > 0:
            in_steps *= kernels.quieter(main[kernels.RAW :]) / in_band
        unequally = np.abs(self.design.phases[0])[:, None]  # at 45° the spin raises both channels alike
        return snrs / (1 + unequally * in_steps * snrs)

    def slowdown(self, state: Array) -> float:
        """From the variance of the SNR estimate, over what white noise and the designed spin would give."""
        main = self._split(state).main
        if main[kernels.LENGTH] < 4 * self.block:
            return 1.0
        mode_snrs = self.snr * self.design.spin
        weights = mode_snrs / (1 + mode_snrs)
        white = np.sum((weights * (2 + mode_snrs)) ** 2) / (weights @ self.design.spin) ** 2
        white /= self._left_by_matching()
        factor = float(self._estimate(main).from_noise * main[kernels.LENGTH] / self.block / white)
        return factor if factor > 1.3 else 1.0  # less may be chance; tuned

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

    def _left_by_matching(self) -> float:
        """The share of the information that is left in white noise if the gain has to be measured too."""
        if not self.match_gains:
            return 1.0
        # Measuring it takes out the mean SNR over all frequencies, of which the steps have 2/3 a sample.
        mode_snrs = self.snr * self.design.spin
        contrasts = mode_snrs / (1 + mode_snrs / 2)
        rest = 2 / 3 * (self.block - contrasts.size)
        in_rest = self.snr * 2 * self.flip_prob
        in_rest /= 1 + in_rest / 2
        mean = (contrasts.sum() + rest * in_rest) / (contrasts.size + rest)
        return float((np.sum((contrasts - mean) ** 2) + rest * (in_rest - mean) ** 2) / (contrasts @ contrasts))

    def drifts(self) -> tuple[float, float]:
        """Approximate: of a Gaussian score, with the noise already learnt."""
        down, up = block_gains(self.snr * self.design.spin, self.design.stake, self._left_by_matching())
        return down / self.block, up / self.block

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
