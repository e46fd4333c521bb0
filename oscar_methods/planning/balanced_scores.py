"""How `Balanced` moves, measured on a sample of its real scores.

`Balanced` learns the noise as it goes, and no formula gives the distribution of its scores. So it is run on simulated
records, on a grid of samples as coarse as its spin allows, and `strides` then works with the scores that it gave.

A very weak spin cannot be measured so: its tiny scores drown among the few large ones that chance brings while the
noise is being learnt. But its scores are simply proportional to its SNR, as in the paper's Brownian limit (Section
3.2). So they are measured for a stronger spin, and scaled down by the formula for the drift. See `strengthening`.

The constants are tuned. `python benchmarks/planning.py accuracy` compares the outcome with plain trials.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy.special import ndtr

from oscar_lib._checks import Array
from oscar_lib.models import Spin

from ..stats.balanced import Balanced
from . import passbands
from .passbands import GAUSSIAN_OVERSHOOT
from .ratio_paths import Z_GRID, BlockRatio, BrownianRatio, epoch, scale_scatter

#: Scores in a full sample.
SAMPLED_BLOCKS = 120_000
#: A test of fewer blocks than this is simulated block by block, and a longer one as a Brownian motion.
FEW_BLOCKS = 150
#: A test of more blocks than this is measured with a stronger spin, for which it would take about this many.
_MOST_BLOCKS = 1000
#: A typical distance to a threshold, log 50, for counting those blocks.
_TYPICAL_THRESHOLD = 4
#: The largest flip probability per sample of the coarse grid.
_COARSEST_FLIP_PROB = 0.2
#: The same with matched gains. Matching costs a fifth at 0.04, which a finer recording would not pay.
COARSEST_WITH_MATCHED_GAINS = 0.004
#: Fewer blocks are sampled if each holds more coarse samples than this.
_AFFORDABLE_BLOCK = 400
#: A record runs for this multiple of the test's typical length, and for at most this many blocks. A test of few
#: blocks needs the scores of its late blocks too; a long one needs only their average.
_RECORD_IF_FEW_BLOCKS = 2.5, 600
_RECORD_IF_MANY_BLOCKS = 1.3, 3000
LONGEST_COSTLY_RECORD = 400  # blocks, where each holds many coarse samples
_SHORTEST_RECORD = 8  # blocks
_COST_OF_A_RECORD = 5  # blocks' worth of time, to start one
_LARGEST_SCALE_VARIANCE = 0.3
#: Derived. Each record is run four ways; see `antithetic_scores`.
_ANTITHETIC_RUNS = 4


@lru_cache(maxsize=64)
def measure(
    statistic: Balanced, true_snr: float, flip_prob: float, length: float, effort: float, seed: int
) -> BrownianRatio:
    """Model a `Balanced` from its scores on simulated white noise.

    Parameters
    ----------
    statistic
        The statistic.
    true_snr, flip_prob
        The spin in the data, per sample.
    length
        About how many samples the test takes.
    effort
        The share of a full sample of scores to spend on it.
    seed
        Seeds the records.

    Returns
    -------
    BrownianRatio
        A `BlockRatio`, if the test takes few blocks.
    """
    stronger = strengthening(statistic.drifts()[0], statistic.block)
    measured = replace(statistic, snr=stronger * statistic.snr)
    slower = measured.drifts()[0] / statistic.drifts()[0]
    return _sampled(measured, stronger * true_snr, flip_prob, length / slower, effort, seed).slowed(slower)


def strengthening(drift: float, block: int) -> float:
    """By what factor to raise the SNR, of both the design and the truth, before the scores are sampled.

    Parameters
    ----------
    drift
        Of the ratio without a spin, per sample. At low SNR it goes as the square of the SNR.
    block
        The samples in a block.

    Returns
    -------
    float
        1, unless the test is very long.
    """
    return math.sqrt(max(_TYPICAL_THRESHOLD / abs(drift * block) / _MOST_BLOCKS, 1.0))


def _sampled(
    statistic: Balanced, true_snr: float, flip_prob: float, length: float, effort: float, seed: int
) -> BrownianRatio:
    factor = min(statistic.design.group / 2, _COARSEST_FLIP_PROB / flip_prob)
    if statistic.match_gains:
        factor = min(factor, COARSEST_WITH_MATCHED_GAINS / statistic.flip_prob)
    factor = max(factor, 1.0)
    coarse = replace(statistic, snr=statistic.snr * factor, flip_prob=statistic.flip_prob * factor)
    coarse_snr, coarse_flip_prob = passbands.coarser(true_snr, flip_prob, statistic.block / coarse.block)

    few_blocks = takes_few_blocks(statistic.drifts()[0], statistic.block)
    blocks = blocks_in_a_record(length / statistic.block, few_blocks)
    if statistic.match_gains:
        blocks = min(blocks, LONGEST_COSTLY_RECORD)
    effort *= min(_AFFORDABLE_BLOCK / coarse.block, 1)  # a fast spin keeps a slow member's grid fine
    runs = int(effort * SAMPLED_BLOCKS / (blocks + _COST_OF_A_RECORD))

    rng = np.random.default_rng([seed, true_snr > 0])
    spin = Spin(coarse_flip_prob, rng=rng)
    n = blocks * coarse.block

    def draw() -> tuple[Array, Array, Array]:
        first, second = rng.standard_normal((2, n))
        return first, second, math.sqrt(coarse_snr) * spin.draw(n if true_snr else 1)

    scores_of = replace(coarse, any_phase=False).scores
    scores = antithetic_scores(draw, scores_of, runs, true_snr > 0, statistic.any_phase)
    return modelled(scores, statistic.design.stake, statistic.block, statistic.phases, few_blocks)


def takes_few_blocks(drift: float, block: int) -> bool:
    """Whether a test must be simulated block by block.

    Parameters
    ----------
    drift
        Of its ratio, per sample.
    block
        The samples in a block.

    Returns
    -------
    bool
    """
    return _TYPICAL_THRESHOLD / abs(drift) < FEW_BLOCKS * block


def blocks_in_a_record(length: float, few_blocks: bool) -> int:
    """How long a simulated record must be, to show the scores that a test will meet.

    Parameters
    ----------
    length
        About how many blocks the test takes.
    few_blocks
        What `takes_few_blocks` says.

    Returns
    -------
    int
        In blocks.
    """
    multiple, longest = _RECORD_IF_FEW_BLOCKS if few_blocks else _RECORD_IF_MANY_BLOCKS
    return int(np.clip(multiple * length, _SHORTEST_RECORD, longest))


def antithetic_scores(
    draw: Callable[[], tuple[Array, Array, Array]],
    scores_of: Callable[[Array, Array], Array],
    runs: int,
    with_spin: bool,
    any_phase: bool,
    turned_scale: float = 1.0,
) -> Array:
    """Sample scores, running each record four ways: with the spin's sign turned, and with the noises exchanged.

    That cancels nearly all the scatter of the mean score, which plain runs would need a hundred times as many blocks
    to pin down.

    Parameters
    ----------
    draw
        Gives a fresh record: two channels of noise, and the spin's signal.
    scores_of
        Gives the statistic's scores at a known phase, from its two channels.
    runs
        About how many runs are wanted.
    with_spin
        Whether there is a signal.
    any_phase
        Whether the scores across the spin are wanted too.
    turned_scale
        Multiplies the sum and the difference of the channels. It must be √½ unless the statistic is blind to scale.

    Returns
    -------
    ndarray of shape (planes, runs, blocks)
    """

    def turned_by_45_degrees(i: Array, q: Array) -> Array:
        return scores_of(turned_scale * (i + q), turned_scale * (q - i))

    records = []
    for _ in range(math.ceil(runs / _ANTITHETIC_RUNS)):
        a, b, signal = draw()
        if with_spin:
            along = [scores_of(a + signal, b), scores_of(a - signal, b)]
            along += [scores_of(b + signal, a), scores_of(b - signal, a)]
        else:
            # Exchanging the channels only changes the sign, and turning them gives uncorrelated scores.
            along = [scores_of(a, b), turned_by_45_degrees(a, b)]
            along += [-scores for scores in along]
        across = along
        if with_spin and any_phase:
            turned = turned_by_45_degrees(a + signal, b)
            across = [turned, -turned, turned, -turned]
        records.append([along, across])
    planes = 2 if any_phase else 1
    return np.concatenate(records, axis=1)[:planes]


def modelled(scores: Array, stake: float, block: int, phases: int, few_blocks: bool) -> BrownianRatio:
    """How a ratio moves, given a sample of its scores.

    A block of score x gains log(1 + stake · tanh x). The part of that which is odd in x is due to the spin, and the
    even part is lost at every phase.

    Parameters
    ----------
    scores
        From `antithetic_scores`.
    stake, block, phases
        Those of the statistic.
    few_blocks
        What `takes_few_blocks` says.

    Returns
    -------
    BrownianRatio
        A `BlockRatio` if the blocks are few.
    """
    gains = np.log1p(stake * np.tanh(scores[0]))
    gain = float(np.mean(gains - np.log1p(-stake * np.tanh(scores[0])))) / 2
    loss = gain - float(gains.mean())
    spreads = scores.std(axis=(1, 2))
    ratio = BrownianRatio(
        gain=gain / block,
        loss=loss / block,
        spreads=tuple(spreads / math.sqrt(block)),
        phases=phases,
        error=math.sqrt(_ANTITHETIC_RUNS / scores[0].size),
    )
    if few_blocks:
        return _tabulated(replace(ratio, block=block), stake, scores)

    # The loss, log cosh x, gives each gain a skewness of -3 spreads: it overshoots further down than up.
    spread = spreads[0]
    overshoot = spread * (GAUSSIAN_OVERSHOOT + spread / 2), spread * (GAUSSIAN_OVERSHOOT - spread / 2)
    wald_spreads = spreads * math.sqrt(2 * loss / np.mean(scores[0] ** 2))
    return replace(ratio, spreads=tuple(wald_spreads / math.sqrt(block)), overshoot=overshoot)


def _tabulated(ratio: BrownianRatio, stake: float, scores: Array) -> BlockRatio:
    """Add to `ratio` the distribution of the scores in each epoch."""
    numbers = np.arange(1.0, scores.shape[2] + 1)
    epochs = epoch(numbers)
    scale_variance = _scale_variance(scores[0])
    table = []
    for current in range(epochs[-1] + 1):
        chosen = epochs == epochs[epochs <= current].max()  # an early epoch may hold no whole block
        scatter = float(scale_scatter(scale_variance, numbers[chosen]).mean())
        table.append([_quantiles(plane[:, chosen], scatter) for plane in scores])
    return BlockRatio(**vars(ratio), stake=stake, scores=np.array(table), scale_variance=scale_variance)


def _scale_variance(scores: Array) -> float:
    """The constant of `scale_scatter`, fitted to how well a record's earlier scores predict its next."""
    means = scores.reshape(-1, _ANTITHETIC_RUNS, scores.shape[1]).mean(axis=1)
    if means.mean(axis=0).min() < 1e-9:  # without a spin the mean scores are 0, and their scale matters little
        return 0.0
    excess = means / means.mean(axis=0) - 1
    earlier = np.arange(1.0, scores.shape[1])  # how many blocks came before each of the others
    covariance = np.mean(excess[:, 1:] * np.cumsum(excess, axis=1)[:, :-1], axis=0) / earlier
    expected = scale_scatter(1.0, earlier + 1) * np.cumsum(scale_scatter(1.0, earlier)) / earlier
    slope = covariance @ (earlier * expected) / (expected @ (earlier * expected))
    return float(np.clip(slope, 0, _LARGEST_SCALE_VARIANCE))


def _quantiles(scores: Array, scatter: float) -> Array:
    """Quantiles at `Z_GRID` that have the scores' mean and variance, once their scale is made to scatter that much."""
    quantiles = np.quantile(scores, ndtr(Z_GRID))
    weights = np.exp(-(Z_GRID**2) / 2)
    centred = quantiles - np.average(quantiles, weights=weights)
    wanted_spread = math.sqrt(max(np.mean(scores**2) / (1 + scatter**2) - scores.mean() ** 2, 0))
    present_spread = math.sqrt(np.average(centred**2, weights=weights)) or 1.0
    return scores.mean() + centred * wanted_spread / present_spread
