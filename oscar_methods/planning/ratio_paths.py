"""One statistic's log-likelihood ratio as a function of a Brownian motion, for `strides`.

Arrays have the trials last: a Brownian motion has the shape (times, planes, trials), and a path (times, trials).
A statistic that tries several phases needs two planes, one along the spin and one across it. Any other needs one.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from oscar_lib._checks import Array
from oscar_lib.sprt import SPRT
from oscar_lib.stats.base import Statistic
from oscar_lib.theory import wald

from ..stats.bank import members_of
from ..stats.filtered import Filtered
from . import passbands
from .passbands import GAUSSIAN_OVERSHOOT

_LARGEST_Z = 5
#: The values of a standard normal variate at which a `BlockRatio` tabulates its scores.
Z_GRID = np.linspace(-_LARGEST_Z, _LARGEST_Z, 401)
#: Derived. exp(±80) is still an ordinary number in single precision.
_LARGEST_EXPONENT = 80
#: Tuned. In a first estimate, a block's gain is taken to have at most this standard deviation.
_WIDEST_BLOCK_GAIN = 0.6
#: Tuned. About how many times longer a test takes if it tries several phases. It only sizes strides and budgets.
_COST_OF_PHASES = 1.7


@dataclass(frozen=True, eq=False)
class BrownianRatio:
    """A log-likelihood ratio that moves in steps too small to matter singly. All figures are per sample.

    At an angle φ to the spin, its drift is ``gain * cos(2φ) - loss``.

    Attributes
    ----------
    gain
        The part of the drift that is due to the spin.
    loss
        The mean loss at every phase. Without a spin it is the whole drift.
    spreads
        The standard deviation in each plane, such that Wald's formulas hold.
    overshoot
        The mean jump past the lower and the upper threshold.
    phases
        How many phases the statistic tries.
    spread_ratio
        The true standard deviation over that in `spreads`.
    block
        0, or for a `BlockRatio` the samples in each block.
    error
        The relative standard error of the variance, if that was measured.
    head
        The samples that pass before the ratio starts to move. `strides` takes off the part that all members share. A
        `BlockRatio` then waits out the rest, which for a ratio of many blocks is too small to matter.
    """

    gain: float
    loss: float
    spreads: tuple[float, ...]
    overshoot: tuple[float, float] = (0.0, 0.0)
    phases: int = 1
    spread_ratio: float = 1.0
    block: int = 0
    error: float = 0.0
    head: int = 0

    @property
    def drift(self) -> float:
        """The mean change per sample, at the spin's own phase."""
        return self.gain - self.loss

    @property
    def directions(self) -> Array:
        """cos 2φ and sin 2φ of each phase tried, with the shape (phases, planes)."""
        angles = 2 * np.pi * np.arange(self.phases) / self.phases
        return np.column_stack([np.cos(angles), np.sin(angles)])[:, : _planes(self.phases)]

    def slowed(self, factor: float) -> "BrownianRatio":
        """The same motion, taking longer in smaller steps.

        Parameters
        ----------
        factor
            How many times longer.

        Returns
        -------
        BrownianRatio
        """
        spreads = tuple(spread / math.sqrt(factor) for spread in self.spreads)
        below, above = (overshoot / math.sqrt(factor) for overshoot in self.overshoot)
        return replace(
            self, gain=self.gain / factor, loss=self.loss / factor, spreads=spreads, overshoot=(below, above)
        )

    def start(self, trials: int, rng: np.random.Generator) -> Array:
        """What each trial must remember, before its first sample.

        Parameters
        ----------
        trials
            Their number.
        rng
            For anything that differs from trial to trial.

        Returns
        -------
        ndarray of shape (rows, trials)
            The first rows are the ratio at each phase.
        """
        return np.zeros((self.phases, trials))

    def path(self, times: Array, motion: Array, memory: Array) -> Array:
        """The ratio along a stretch of a Brownian motion.

        Parameters
        ----------
        times
            Sample numbers, in order.
        motion
            A standard Brownian motion at those times, with the shape (times, planes, trials).
        memory
            What `start` gave, for the trials that are still running. It may be updated in place.

        Returns
        -------
        ndarray of shape (times, trials)
        """
        mean = (self.gain * self.directions[:, 0] - self.loss) * times[:, None]
        ratios = (self.directions * self.spreads).astype(np.float32) @ motion.astype(np.float32)
        ratios += mean[:, :, None].astype(np.float32)
        return _over_phases(np.add(ratios, memory, out=ratios, casting="same_kind"))

    def margins(self, strides: Array) -> tuple[Array, Array]:
        """Siegmund's correction for looking at the ratio only once a stride.

        Parameters
        ----------
        strides
            Their lengths, in samples.

        Returns
        -------
        below, above : ndarray
            How much further down and up the ratio may have been, unseen, during each stride.
        """
        unseen = GAUSSIAN_OVERSHOOT * self.spreads[0] * np.sqrt(strides)
        return unseen - self.overshoot[0], unseen - self.overshoot[1]


@dataclass(frozen=True, eq=False)
class BlockRatio(BrownianRatio):
    """The ratio of a `Balanced` that decides in so few blocks that each must be simulated.

    The Brownian motion's increment over a block picks a quantile of the block's score x, and the ratio gains
    log(1 + stake · tanh x), as in `Balanced` itself.

    Attributes
    ----------
    stake
        That of the `Balanced`.
    scores
        The score at each value of `Z_GRID`, with the shape (epochs, planes, values). See `epoch`.
    scale_variance
        See `scale_scatter`.
    """

    stake: float = 1.0
    scores: Array = field(default_factory=lambda: np.empty(0))
    scale_variance: float = 0.0

    def start(self, trials: int, rng: np.random.Generator) -> Array:
        """After the ratios come the motion at the last block's end, and a normal variate that scales the scores."""
        return np.vstack([np.zeros((self.phases + len(self.spreads), trials)), rng.standard_normal(trials)])

    def path(self, times: Array, motion: Array, memory: Array) -> Array:
        """The end of every block must be among the times."""
        ratios = memory[: self.phases]
        last_motion = memory[self.phases : -1]
        scale_variate = memory[-1]

        ends = np.flatnonzero(times % self.block == 0)
        numbers = times[ends] / self.block - round(self.head / self.block)
        in_the_head = numbers < 1
        numbers[in_the_head] = 1
        z = np.diff(motion[ends], axis=0, prepend=last_motion[None]) / math.sqrt(self.block)
        z_from_lowest = z.clip(-_LARGEST_Z, _LARGEST_Z) + _LARGEST_Z
        places = np.rint(z_from_lowest * (Z_GRID.size - 1) / (2 * _LARGEST_Z)).astype(int)
        epochs = np.minimum(epoch(numbers), len(self.scores) - 1)
        scores = self.scores[epochs[:, None, None], np.arange(len(last_motion))[:, None], places]
        scores *= 1 + scale_scatter(self.scale_variance, numbers)[:, None, None] * scale_variate
        scores[in_the_head] = 0

        gains = np.log1p(self.stake * np.tanh(self.directions.astype(np.float32) @ scores.astype(np.float32)))
        path = running_sum(np.float32(0), np.concatenate([ratios[None], gains], dtype=np.float32))
        if ends.size:
            ratios[:] = path[-1]
            last_motion[:] = motion[ends[-1]]
        return _over_phases(path)[np.searchsorted(ends, np.arange(times.size), side="right")]

    def margins(self, strides: Array) -> tuple[Array, Array]:
        """None, as the ratio does not move within a block."""
        return np.zeros_like(strides), np.zeros_like(strides)


def epoch(block_number: Array) -> Array:
    """The stage of learning that a block belongs to.

    `Balanced` learns the noise as it goes, so its scores change quickly at first and slowly later. Blocks of one
    epoch share a distribution, and each epoch is √2 times as long as the last.

    Parameters
    ----------
    block_number
        Counted from 1.

    Returns
    -------
    ndarray of int
        Counted from 0.
    """
    return np.floor(2 * np.log2(block_number)).astype(int)


def scale_scatter(scale_variance: float, block_number: Array) -> Array:
    """How much the size of the scores differs from trial to trial.

    The difference comes from each trial's estimate of the noise. It therefore lasts from block to block, which adds
    misses, and it shrinks as one over the square root of the number of blocks. The offset of 4 blocks is tuned.

    Parameters
    ----------
    scale_variance
        The constant of that law.
    block_number
        Counted from 1.

    Returns
    -------
    ndarray
        The relative standard deviation of the scores' scale, at each block.
    """
    return np.sqrt(scale_variance / (block_number + 4))


def from_formulas(statistic: Statistic, true_snr: float, flip_prob: float) -> BrownianRatio:
    """How a statistic moves, without simulating it.

    For `Balanced` this is only a first estimate, which leaves out how it learns the noise; see `balanced_scores`.

    Parameters
    ----------
    statistic
        A single statistic, not a bank.
    true_snr, flip_prob
        The spin in the data, per sample.

    Returns
    -------
    BrownianRatio
    """
    if statistic.by_energy:
        walk = statistic.walk(true_snr)
    elif isinstance(statistic, Filtered):
        walk = statistic.walk(statistic.as_designed(true_snr, flip_prob))
    else:
        walk = passbands.walk(statistic, true_snr, flip_prob)

    loss = -statistic.drifts()[0]
    spread = math.sqrt(walk.wald_variance)
    overshoot = walk.overshoot
    if statistic.block:
        overshoot = (GAUSSIAN_OVERSHOOT * min(spread * math.sqrt(statistic.block), _WIDEST_BLOCK_GAIN),) * 2
    return BrownianRatio(
        gain=walk.drift + loss,
        loss=loss,
        spreads=(spread,) * _planes(statistic.phases),
        overshoot=overshoot,
        phases=statistic.phases,
        spread_ratio=math.sqrt(walk.variance / walk.wald_variance),
    )


@dataclass(frozen=True)
class MovingTest:
    """A test under one truth, with a model of how each of its members moves.

    Attributes
    ----------
    test
        The test.
    ratios
        One model for each member of its statistic.
    true_snr, flip_prob
        The spin in the data, per sample.
    """

    test: SPRT
    ratios: tuple[BrownianRatio, ...]
    true_snr: float
    flip_prob: float

    @classmethod
    def from_formulas(cls, test: SPRT, true_snr: float, flip_prob: float) -> "MovingTest":
        """Model every member without simulating it.

        Parameters
        ----------
        test, true_snr, flip_prob
            As the attributes.

        Returns
        -------
        MovingTest
        """
        members = members_of(test.statistic).statistics
        return cls(test, tuple(from_formulas(member, true_snr, flip_prob) for member in members), true_snr, flip_prob)

    @property
    def leader(self) -> int:
        """The index of the member that decides: the first up to log A, or else the last down to log B."""
        return int(np.argmax([ratio.drift for ratio in self.ratios]))

    @property
    def typical_length(self) -> float:
        """About how many samples the test takes: Wald's mean length for the leader alone."""
        ratio = self.ratios[self.leader]
        length = wald.brownian_exit(ratio.drift, ratio.spreads[0] ** 2, self.test.log_b, self.test.log_a)[2]
        if ratio.phases > 1:
            length *= _COST_OF_PHASES
        return min(length, self.test.max_samples or math.inf)


def log_mean(ratios: Array, weights: Array, axis: int) -> Array:
    """log Σ weight · exp(ratio), quickly and in single precision.

    Parameters
    ----------
    ratios
        Log-likelihood ratios, with the trials last. Those beyond ±80 are taken for ±80.
    weights
        One for each entry along `axis`.
    axis
        The axis to sum over.

    Returns
    -------
    ndarray
        Without that axis.
    """
    terms = np.exp(np.moveaxis(ratios, axis, -2).clip(-_LARGEST_EXPONENT, _LARGEST_EXPONENT), dtype=np.float32)
    return np.log(weights.astype(np.float32) @ terms)


def running_sum(first: Any, steps: Array) -> Array:
    """A cumulative sum along the first axis, where this is several times faster than `numpy.cumsum`.

    Parameters
    ----------
    first
        The value before the first step.
    steps
        Overwritten with the sums.

    Returns
    -------
    ndarray
        `steps` itself.
    """
    for step in steps:
        first = np.add(first, step, out=step)
    return steps


def _planes(phases: int) -> int:
    return 2 if phases > 1 else 1


def _over_phases(ratios: Array) -> Array:
    """One ratio from those of shape (times, phases, trials), by the rule of `Balanced` with `any_phase`."""
    best = ratios.max(axis=1)
    phases = ratios.shape[1]
    if phases == 1:
        return best
    mean = log_mean(ratios, np.full(phases, 1 / phases), axis=1)
    return np.where(best <= 0, best, mean.clip(min=0))
