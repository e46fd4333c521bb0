"""One statistic's log-likelihood ratio as a function of a Brownian motion, for `strides`.

Arrays have the trials last: a Brownian motion is (times, planes, trials), a path (times, trials). A statistic
that tries several phases has two planes, along and across the spin.
"""

import math
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.special import ndtr

from oscar_lib._checks import Array
from oscar_lib.models import Spin
from oscar_lib.stats.base import Statistic

from ..stats.balanced import Balanced
from ..stats.filtered import Filtered
from . import passbands as spectra
from .passbands import SIEGMUND

_PILOT_BLOCKS, _LUMPY = 120_000, 150  # blocks in a full pilot; in a test, below which each must be played singly
_LEVELS = np.linspace(-5, 5, 401)  # of a standard normal


def _directions(phases: int) -> Array:
    """cos 2φ and sin 2φ, a row for each phase; without the sine if there is only one."""
    angles = 2 * np.pi * np.arange(phases) / phases
    return np.column_stack([np.cos(angles), np.sin(angles)])[:, : 1 + (phases > 1)]


def log_mean(ratios: Array, weights: Array, axis: int) -> Array:
    """log Σ weight · exp(ratio), for ratios that matter only within ±80."""
    terms = np.exp(np.moveaxis(ratios, axis, -2).clip(-80, 80), dtype=np.float32)
    return np.log(weights.astype(np.float32) @ terms)


def running_sum(first: Any, steps: Array) -> Array:
    """In place, along the first axis; several times faster there than `cumsum`."""
    for step in steps:
        first = np.add(first, step, out=step)
    return steps


def _one_ratio(ratios: Array) -> Array:
    """`swaps.summarise`, over the phases of (times, phases, trials)."""
    best, phases = ratios.max(axis=1), ratios.shape[1]
    return (
        best if phases == 1 else np.where(best <= 0, best, log_mean(ratios, np.full(phases, 1 / phases), 1).clip(min=0))
    )


@dataclass(frozen=True, eq=False)
class Mover:
    """A ratio that moves in steps too small to matter singly. All is per sample."""

    signal: float  #: mean gain at the spin's phase, before `toll`
    toll: float  #: mean loss at every phase
    spreads: tuple[float, ...]  #: standard deviation in each plane, such that Wald's formulas hold
    overshoot: tuple[float, float] = (0.0, 0.0)
    phases: int = 1
    stretch: float = 1.0  #: the true standard deviation over that one
    block: int = 0  #: if the steps do matter, the samples in each
    error: float = 0.0  #: relative standard error of the variance, if that was measured

    @property
    def drift(self) -> float:
        return self.signal - self.toll

    @property
    def directions(self) -> Array:
        return _directions(self.phases)

    def start(self, trials: int, rng: np.random.Generator) -> Array:
        """The ratio at each phase, then whatever else a trial must remember."""
        return np.zeros((self.phases, trials))

    def path(self, times: Array, motion: Array, carried: Array) -> Array:
        """The ratio at those times. `carried` is what `start` gave, for the trials that are still running."""
        mean = (self.signal * self.directions[:, 0] - self.toll) * times[:, None]
        ratios = (self.directions * self.spreads).astype(np.float32) @ motion.astype(np.float32)
        ratios += mean[:, :, None].astype(np.float32)
        return _one_ratio(np.add(ratios, carried, out=ratios, casting="same_kind"))

    def margins(self, strides: Array) -> tuple[Array, Array]:
        """How much further down and up the ratio may have been, unseen between two looks."""
        unseen = SIEGMUND * self.spreads[0] * np.sqrt(strides)
        return unseen - self.overshoot[0], unseen - self.overshoot[1]


@dataclass(frozen=True, eq=False)
class Bettor(Mover):
    """A `Balanced` whose blocks are played one by one, with scores drawn from a pilot run's."""

    stake: float = 1.0
    #: The score at each of `_LEVELS`, shape (epochs, planes, levels). Each epoch is √2 times as long as the last.
    scores: Array = field(default_factory=lambda: np.empty(0))
    unsteadiness: float = 0.0  #: see `_scatter`

    def start(self, trials: int, rng: np.random.Generator) -> Array:
        """After the ratios come the motion at the last block's end, and how boldly this trial bets."""
        return np.vstack([np.zeros((self.phases + len(self.spreads), trials)), rng.standard_normal(trials)])

    def path(self, times: Array, motion: Array, carried: Array) -> Array:
        ratios, last, boldness = carried[: self.phases], carried[self.phases : -1], carried[-1]
        ends = np.flatnonzero(times % self.block == 0)
        levels = np.diff(motion[ends], axis=0, prepend=last[None]) / math.sqrt(self.block)
        places = np.rint((levels.clip(-5, 5) + 5) * (_LEVELS.size - 1) / 10).astype(int)
        epochs = np.minimum(_epoch(times[ends] / self.block), len(self.scores) - 1)
        scores = self.scores[epochs[:, None, None], np.arange(len(last))[:, None], places]
        scores *= 1 + _scatter(self.unsteadiness, times[ends] / self.block)[:, None, None] * boldness
        gains = np.log1p(self.stake * np.tanh(self.directions.astype(np.float32) @ scores.astype(np.float32)))
        path = running_sum(np.float32(0), np.concatenate([ratios[None], gains], dtype=np.float32))
        if ends.size:
            ratios[:], last[:] = path[-1], motion[ends[-1]]
        return _one_ratio(path)[np.searchsorted(ends, np.arange(times.size), side="right")]

    def margins(self, strides: Array) -> tuple[Array, Array]:
        return np.zeros_like(strides), np.zeros_like(strides)


def _epoch(block_number: Array) -> Array:
    return np.floor(2 * np.log2(block_number)).astype(int)


def _scatter(unsteadiness: float, block_number: Array) -> Array:
    """Of the bets' size from trial to trial. It lasts, as it comes from the estimate of the noise, and adds misses."""
    return np.sqrt(unsteadiness / (block_number + 4))


def _unsteadiness(scores: Array) -> float:
    """From how far a record's mean scores foretell its next. Without a spin they are 0, and it matters little."""
    means = scores.reshape(-1, 4, scores.shape[1]).mean(axis=1)
    if means.mean(axis=0).min() < 1e-9:
        return 0.0
    excess, number = means / means.mean(axis=0) - 1, np.arange(1.0, scores.shape[1])
    foretold = np.mean(excess[:, 1:] * np.cumsum(excess, axis=1)[:, :-1], axis=0) / number
    expected = _scatter(1.0, number + 1) * np.cumsum(_scatter(1.0, number)) / number
    return float(np.clip(foretold @ (number * expected) / (expected @ (number * expected)), 0, 0.3))


def rough(statistic: Statistic, true_snr: float, flip_prob: float) -> Mover:
    """From formulas alone. For `Balanced` that leaves out how it learns the noise, and its blocks."""
    if statistic.by_energy:
        walk = statistic.walk(true_snr)
    elif isinstance(statistic, Filtered):
        walk = statistic.walk(statistic.as_designed(true_snr, flip_prob))
    else:
        walk = spectra.walk(statistic, true_snr, flip_prob)
    toll, spread, block = -statistic.drifts()[0], math.sqrt(walk.wald_variance), getattr(statistic, "block", 0)
    overshoot = (SIEGMUND * min(spread * math.sqrt(block), 0.6),) * 2 if block else walk.overshoot
    stretch, planes = math.sqrt(walk.variance / walk.wald_variance), 1 + (statistic.phases > 1)
    return Mover(walk.drift + toll, toll, (spread,) * planes, overshoot, statistic.phases, stretch)


def _pilot(statistic: Balanced, true_snr: float, flip_prob: float, shape: tuple[int, int], seed: int) -> Array:
    """Scores of (runs, blocks) in each plane.

    Each record runs four times, with the spin's sign turned and the noises exchanged. That cancels nearly all the
    scatter of the mean score, which plain runs would need a hundred times as many blocks to pin down.
    """
    rng, plain = np.random.default_rng([seed, true_snr > 0]), replace(statistic, any_phase=False)
    spin, n, runs = Spin(flip_prob, rng=rng), shape[1] * plain.block, []
    for _ in range(math.ceil(shape[0] / 4)):
        (a, b), s = rng.standard_normal((2, n)), math.sqrt(true_snr) * spin.draw(n if true_snr else 1)
        pairs = [(a + s, b), (a - s, b), (b + s, a), (b - s, a)] if true_snr else [(a, b), (a + b, b - a)]
        along = [plain.scores(*pair) for pair in pairs]
        across = [plain.scores(i + q, q - i) for i, q in pairs[:1] if statistic.any_phase and true_snr] or along
        along, across = along + [-x for x in along if not true_snr], across + [-x for x in across]
        runs.append([along, (across * 2)[:4]])
    return np.concatenate(runs, axis=1)[: 1 + statistic.any_phase]


def _at_levels(scores: Array, scatter: float) -> Array:
    """Quantiles that have the scores' mean and variance, once their size is made to scatter by that much."""
    table = np.quantile(scores, ndtr(_LEVELS))
    weights = np.exp(-(_LEVELS**2) / 2)
    centred = table - np.average(table, weights=weights)
    spread = math.sqrt(max(np.mean(scores**2) / (1 + scatter**2) - scores.mean() ** 2, 0))
    return scores.mean() + centred * spread / (math.sqrt(np.average(centred**2, weights=weights)) or 1.0)


def _bettor(mover: Mover, stake: float, scores: Array) -> Bettor:
    numbers, unsteadiness, table = np.arange(1.0, scores.shape[2] + 1), _unsteadiness(scores[0]), []
    epochs = _epoch(numbers)
    for epoch in range(epochs[-1] + 1):
        chosen = epochs == epochs[epochs <= epoch].max()  # an early one may hold no whole block
        scatter = float(_scatter(unsteadiness, numbers[chosen]).mean())
        table.append([_at_levels(plane[:, chosen], scatter) for plane in scores])
    return Bettor(**vars(mover), stake=stake, scores=np.array(table), unsteadiness=unsteadiness)


@lru_cache(maxsize=64)
def measured(statistic: Balanced, true_snr: float, flip_prob: float, length: float, effort: float, seed: int) -> Mover:
    """From a pilot of the real statistic, for a test of about `length` samples. It runs on a coarser grid."""
    factor = max(min(statistic.design.group / 2, 0.2 / flip_prob), 1.0)
    small = replace(statistic, snr=statistic.snr * factor, flip_prob=statistic.flip_prob * factor)
    lumpy = 4 / abs(statistic.drifts()[0]) < _LUMPY * statistic.block
    blocks = int(np.clip((2.5 if lumpy else 1.3) * length / statistic.block, 8, 600 if lumpy else 3000))
    scale = statistic.block / small.block
    truth = spectra.coarser(true_snr, flip_prob, scale)
    effort *= min(400 / small.block, 1)  # a fast spin keeps a slow member's grid fine
    scores = _pilot(small, *truth, (int(effort * _PILOT_BLOCKS / (blocks + 5)), blocks), seed)
    stake, block, error = statistic.design.stake, statistic.block, math.sqrt(4 / scores[0].size)
    gains = np.log1p(stake * np.tanh(scores[0]))
    signal = float(np.mean(gains - np.log1p(-stake * np.tanh(scores[0])))) / 2
    toll, spreads = signal - float(gains.mean()), scores.std(axis=(1, 2))
    if lumpy:
        per_sample = signal / block, toll / block, tuple(spreads / math.sqrt(block))
        return _bettor(Mover(*per_sample, phases=statistic.phases, block=block, error=error), stake, scores)
    # The toll, log cosh, skews each gain by -3 spreads: it overshoots further down than up.
    overshoot = spreads[0] * (SIEGMUND + spreads[0] / 2), spreads[0] * (SIEGMUND - spreads[0] / 2)
    spreads *= math.sqrt(2 * toll / np.mean(scores[0] ** 2))
    return Mover(
        signal / block, toll / block, tuple(spreads / math.sqrt(block)), overshoot, statistic.phases, error=error
    )
