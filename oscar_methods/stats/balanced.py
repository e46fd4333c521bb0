"""A test for a spin that assumes only that both channels carry noise of the same law."""

import cmath
import math
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np
from scipy.special import chndtrinc, ndtri

from oscar_lib import _checks as check
from oscar_lib._checks import Array
from oscar_lib.stats.base import Data, Progress, Statistic, design_snr, settle, ville_thresholds

from . import balanced_kernels as swaps
from .telegraph import Telegraph

PHASES = 16  # tried by any_phase, over half a turn


def _prime_below(n: float) -> int:
    return next(k for k in range(int(n), 1, -1) if all(k % j for j in range(2, math.isqrt(k) + 1)))


def _best_length(snr: float, flip_prob: float) -> float:
    """Of a block, in white noise.

    A block loses about 4 / (flip_prob · length) of its information with its mean and slope, and about
    information · length by being a single bet. It must also hold a few flips.
    """
    width = math.sqrt(1 + snr / flip_prob)
    information = snr**2 / (4 * flip_prob * width * (1 + width))
    return max(min(math.sqrt(4 / (flip_prob * information)), 32 / flip_prob), 2.5 / flip_prob, 32)


def _cut(snr: float, flip_prob: float, length: float) -> tuple[int, int]:
    """Samples in a group, and groups in a block."""
    coarsest = round(0.2 / (flip_prob * math.sqrt(1 + snr / flip_prob)))  # loses about 2% of the information
    group = max(math.ceil(length / (swaps.MOST_GROUPS - 12)), min(coarsest, int(length / 64)))
    # A prime number of groups seldom holds a whole number of periods of a hum, which would make all blocks alike.
    return group, _prime_below(length / group)


def _reddest(snr: float, flip_prob: float, length: float) -> float:
    """Red noise calls for longer blocks: it hides the spin as a lower SNR would, and it has a memory."""
    if length > 64 / flip_prob:
        return math.inf
    hiding = (red for red in np.geomspace(2, 1e6, 100) if _best_length(snr / red, flip_prob) > 1.7 * length)
    return float(min(next(hiding, math.inf), max(length / 24, 3)))


def _group_covariance(flip_prob: float, group: int, groups: int) -> Array:
    """Of a spin's sums over successive groups of samples, over the variance that white noise would give them."""
    r, lags = 1 - 2 * flip_prob, np.abs(np.subtract.outer(np.arange(groups), np.arange(groups)))
    faded = -math.expm1(group * math.log1p(-2 * flip_prob)) if r else 1.0
    within = 1 + r / flip_prob * (1 - faded / (2 * flip_prob * group))
    return np.where(lags, r * (faded / (2 * flip_prob)) ** 2 / group * (r**group) ** np.maximum(lags - 1, 0), within)


@lru_cache(maxsize=256)
def _design(snr: float, flip_prob: float, any_phase: bool, rung: int) -> swaps.Design:
    length = _best_length(snr, flip_prob) * 2**rung
    group, groups = _cut(snr, flip_prob, length)
    # Modes faster than five times the spin's bandwidth hold under 1% of the information.
    wanted = 8 + 10 * length * flip_prob * math.sqrt(1 + snr / flip_prob) / math.pi
    place, count = (np.arange(groups) + 0.5) / groups, int(min(wanted, groups - 2, swaps.BANDS[-1])) // 2 * 2
    shapes = np.cos(np.pi * np.outer(place, np.arange(count + 2)))
    shapes[:, 1] = place
    basis = np.ascontiguousarray(np.linalg.qr(shapes)[0].T)
    spin = np.einsum("mj,mj->m", basis @ _group_covariance(flip_prob, group, groups), basis)
    bands = np.array([edge for edge in swaps.BANDS if edge < count - 4] + [count])
    angles = 2 * np.pi * np.arange(PHASES if any_phase else 1) / PHASES
    stake = 1 - max((1 - flip_prob) ** (group * groups), 1e-3)
    kept = 1 - float(spin[0] + spin[1]) / (group * groups)
    reddest, phases = _reddest(snr, flip_prob, length), np.array([np.cos(angles), np.sin(angles)])
    modes = np.pad(basis[2:], ((0, 0), (0, -groups % 16)))
    return swaps.Design(snr, group, basis[1], modes, spin[2:], bands, kept, stake, reddest, phases)


@dataclass(frozen=True)
class Balanced(Statistic):
    """Bets, block by block, that the in-phase channel looks more like the spin than the quadrature channel does.

    The false-alarm rate holds for noise of any colour, tails and level, with any offsets and slopes, provided that
    exchanging the channels within a block leaves its law the same. The miss rate is approximate (docs/balanced.md).

    Parameters
    ----------
    snr
        The spin's variance over that of the noise, both as recorded; offsets and drift do not count as noise.
    flip_prob
        Chance of a flip per sample. The spin shows only by its flips: a constant is taken for an offset.
    any_phase
        The spin may lie at any angle between the channels. The noise must then have no preferred direction.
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
    def design(self) -> swaps.Design:
        return _design(self.snr, self.flip_prob, self.any_phase, 0)

    @property
    def block(self) -> int:
        """Samples in a block, in white noise. The ratio moves only at the end of one."""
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
        return ville_thresholds(pfa, pmiss)

    def initial_state(self) -> Array:
        return np.zeros(swaps.RATIOS + self.design.phases.shape[1])

    def advance(self, state: Array, data: Data, log_b: float, log_a: float, trace: Array) -> Progress:
        (i, q), done, stop = data, 0, False
        while done < i.size and not stop:
            design = _design(self.snr, self.flip_prob, self.any_phase, int(state[swaps.RUNG]))
            used, llr, stop = swaps.advance(i[done:], q[done:], state, tuple(design), log_b, log_a, trace[done:])
            done += used
        return done, llr, stop

    def scores(self, i: Array, q: Array) -> Array:
        """At a known phase, the score that was bet on in each block."""
        gains = np.diff(self.llr(i, q)[self.block - 1 :: self.block], prepend=0.0)
        return np.arctanh((np.expm1(gains) / self.design.stake).clip(-1 + 1e-9, 1 - 1e-9))

    def _estimate(self, state: Array) -> tuple[complex, float, float]:
        """The spin's SNR, turned by twice its phase; and that estimate's variance, a + b · snr²."""
        length, moments = state[swaps.LENGTH], state[swaps.MOMENTS :]
        noise_energy = max(swaps.quieter(moments) if self.any_phase else moments[1], 1e-12 * (moments[0] + moments[1]))
        energy = complex(state[swaps.ENERGY], state[swaps.ENERGY + 1] * self.any_phase)
        # Bursts and spikes spread the blocks' estimates further than Gaussian noise would.
        one_block = state[swaps.LENGTH_SQUARED] / length**2
        seen = (state[swaps.SQUARES] - abs(energy) ** 2 * one_block) / (1 + self.any_phase) / max(1 - one_block, 0.5)
        spread = max(seen, state[swaps.NOISE_SPREAD]) / noise_energy**2
        return energy / noise_energy, spread, state[swaps.SPIN_SPREAD] / length**2

    def ratios(self, state: Array, n: int, snrs: Array) -> Array:
        """Approximate log-likelihood ratios of other SNRs, a row for each phase, from the sizes of the scores.

        This is the quasi-likelihood ∫ (estimate - θ) / variance(θ) dθ, as the bets' signs alone set no upper limit.
        """
        if not state[swaps.LENGTH]:
            return np.zeros((1, snrs.size))
        (estimate, a, b), phases = self._estimate(state), self.design.phases
        along = estimate.real * phases[0] + estimate.imag * phases[1]
        scaled = snrs * math.sqrt(b / a)
        return np.outer(along, np.arctan(scaled)) / math.sqrt(a * b) - np.log1p(scaled**2) / (2 * b)

    def slowdown(self, state: Array) -> float:
        """From the variance of the SNR estimate, over what white noise and the designed spin would give."""
        if state[swaps.LENGTH] < 4 * self.block:
            return 1.0
        ratio = self.snr * self.design.spin
        weights = ratio / (1 + ratio)
        white = np.sum((weights * (2 + ratio)) ** 2) / (weights @ self.design.spin) ** 2
        factor = float(self._estimate(state)[1] * state[swaps.LENGTH] / self.block / white)
        return factor if factor > 1.3 else 1.0  # less may be chance

    def phase_deg(self, state: Array) -> tuple[float, float] | None:
        """With `any_phase`, the angle from i towards q that the data favours, and about its standard error."""
        if not self.any_phase or not state[swaps.LENGTH]:
            return None
        estimate, spread, _ = self._estimate(state)
        return math.degrees(cmath.phase(estimate)) / 2, math.degrees(math.atan2(math.sqrt(spread), abs(estimate))) / 2

    def after_gap(self, state: Array, llr: float) -> float:
        """Only the open block goes, as the offsets may jump. What was learnt of the noise merely sizes the bets."""
        state[swaps.FILLED] = state[swaps.OPEN : swaps.MOMENTS] = state[swaps.ROWS : swaps.RATIOS] = 0.0
        return 0.0

    def wasted(self, state: Array) -> int:
        return int(state[swaps.FILLED])

    def drifts(self) -> tuple[float, float]:
        """Approximate: of a Gaussian score, with the noise already learnt."""
        ratio = self.snr * self.design.spin
        spread = math.sqrt(min(float(np.sum(ratio**2 / (1 + ratio))) / 4, 3.0))
        z, weights = np.polynomial.hermite_e.hermegauss(31)
        # Given its size, a score is positive with probability 1/2 under H0, and (1 + tanh) / 2 under H1.
        bets = self.design.stake * np.tanh(spread * z), self.design.stake * np.tanh(spread**2 + spread * z)
        down, even = (np.average(np.log1p(-(bet**2)), weights=weights) / 2 for bet in bets)
        odd = np.average(np.arctanh(bets[1]) * bets[1], weights=weights) / self.design.stake
        return float(down) / self.block, float(even + odd) / self.block

    def passband(self, omega: Array) -> tuple[Array, float]:
        design, groups = self.design, self.design.ramp.size
        weights = self.snr * design.spin / (1 + self.snr * design.spin)
        form = (design.modes[:, :groups].T * weights) @ design.modes[:, :groups]
        lags = np.arange(1 - groups, groups)
        by_lag = np.array([np.trace(form, lag) for lag in lags]) / groups
        summed = (np.sinc(omega * design.group / (2 * np.pi)) / np.sinc(omega / (2 * np.pi))) ** 2
        return summed * (np.cos(np.outer(omega * design.group, lags)) @ by_lag), float(
            groups * (by_lag @ by_lag) / (weights @ weights)
        )

    def own_fixed_size(self, pfa: float, pmiss: float) -> int:
        """Approximate. At an unknown phase the score's length is tested, which is a χ² of two degrees."""
        cost = chndtrinc(-2 * math.log(pfa), 2, pmiss) / (ndtri(pfa) + ndtri(pmiss)) ** 2 if self.any_phase else 1
        return math.ceil(cost * super().own_fixed_size(pfa, pmiss) / self.block) * self.block

    def fixed_size(self, pfa: float, pmiss: float) -> int:
        """That of the paper's fixed-size Fisher test, as for `Telegraph`."""
        return Telegraph(self.snr, self.flip_prob, None).fixed_size(pfa, pmiss)
