"""The inner loops of `Balanced`: cut both channels into blocks, and bet on which of them holds the spin.

Exchanging the channels within a block only changes the sign of that block's score. The false-alarm rate rests on
that alone (docs/balanced.md). All the rest sizes the bets, and decides how soon the test ends.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from oscar_lib._checks import Array
from oscar_lib._jit import kernel
from oscar_lib.stats.base import Progress

MOST_GROUPS, BANDS = 176, (0, 3, 8, 16, 28, 44, 64)
LIMIT = 2.5  # longest (i, q) pair kept, over the block's mean length: 3.1 standard deviations of Gaussian noise
_VECTORISED = {"reassoc", "contract"}  # only in loops over a whole block, whose order is then still fixed

# Places in the state. A covariance takes three, for i², q² and iq; a score takes two, along and across.
LLR, RUNG, FILLED, FIRST_I, FIRST_Q, OPEN = range(6)
MOMENTS, ENERGY, SQUARES, NOISE_SPREAD, SPIN_SPREAD, LENGTH, LENGTH_SQUARED = 8, 11, 13, 14, 15, 16, 17  # for bounds
BLOCKS, LOG_LEVEL, LOG_VARIANCE, RAW, IN_BAND, LEAD, HISTORY = 18, 19, 20, 21, 24, 27, 29  # learnt on each rung
ROWS = HISTORY + len(BANDS) - 1  # the open block's groups, in two rows
RATIOS = ROWS + 2 * MOST_GROUPS  # one for each phase


class Design(NamedTuple):
    """How a `Balanced` cuts and weighs its blocks, on one rung of a ladder of ever longer ones."""

    snr: float
    group: int  #: samples that are summed into one value before anything else
    ramp: Array  #: a straight line over the block's groups, of mean 0 and length 1
    modes: Array  #: orthonormal rows, slow to fast, each blind to a mean and a slope; zeros pad them to whole vectors
    spin: Array  #: variance of each mode under a spin of variance 1
    bands: NDArray[np.int64]  #: edges of the runs of modes that share one noise estimate
    kept: float  #: share of the spin's variance that is left without the block's mean and slope
    stake: float  #: most that one block can lose, as a share of the evidence so far
    reddest: float  #: noise in the spin's band, over white noise of its variance, that calls for the next rung
    phases: Array  #: cos 2φ and sin 2φ for each phase φ tried, shape (2, phases)


@kernel()
def quieter(covariance: Array) -> float:
    """The variance along the quietest direction, which holds no spin whatever its phase."""
    ii, qq, iq = covariance[0], covariance[1], covariance[2]
    return (ii + qq) / 2 - math.hypot((ii - qq) / 2, iq)


@kernel(inner=True, fastmath=_VECTORISED)
def _detrend(y: Array, ramp: Array) -> tuple[float, float]:
    """Take out the mean and the slope, in place, and return both as coefficients of unit vectors."""
    total = slope = 0.0
    for k in range(y.size):
        total, slope = total + y[k], slope + ramp[k] * y[k]
    mean = total / y.size
    for k in range(y.size):
        y[k] -= mean + slope * ramp[k]
    return total / math.sqrt(y.size), slope


@kernel(inner=True, fastmath=_VECTORISED)
def _limit(i: Array, q: Array) -> float:
    """Shorten the longest pairs, in place, and return the mean square that is left."""
    length = power = 0.0
    for k in range(i.size):
        length += math.sqrt(i[k] * i[k] + q[k] * q[k])
    most = LIMIT * length / i.size
    for k in range(i.size):
        square = i[k] * i[k] + q[k] * q[k]
        if square > most * most:
            factor, square = most / math.sqrt(square), most * most
            i[k], q[k] = factor * i[k], factor * q[k]
        power += square
    return power / (2 * i.size - 4)


@kernel(inner=True, fastmath=_VECTORISED)
def _project(design: Design, i: Array, q: Array, scale: float, state: Array, work: Array) -> None:
    """Put the modes of both channels in work[:2], and add their powers to the history."""
    modes, spin = design.modes, design.spin
    for m in range(0, spin.size, 2):  # two at a time, which halves the reads
        a = b = c = d = 0.0
        for k in range(i.size):
            a, b, c, d = (
                a + modes[m, k] * i[k],
                b + modes[m, k] * q[k],
                c + modes[m + 1, k] * i[k],
                d + modes[m + 1, k] * q[k],
            )
        work[0, m], work[1, m], work[0, m + 1], work[1, m + 1] = a * scale, b * scale, c * scale, d * scale
    ii = qq = iq = total = 0.0
    for band in range(design.bands.size - 1):
        power = 0.0
        for m in range(design.bands[band], design.bands[band + 1]):
            a, b = work[0, m], work[1, m]
            power, total = power + a * a + b * b, total + spin[m]
            ii, qq, iq = ii + spin[m] * a * a, qq + spin[m] * b * b, iq + spin[m] * a * b
        state[HISTORY + band] += power / 2
    for k, moment in enumerate((ii, qq, iq)):
        state[IN_BAND + k] += moment / total


@kernel(inner=True, fastmath=_VECTORISED)
def _weigh(design: Design, state: Array, steady: float, work: Array) -> None:
    """Put each mode's mean power in work[2], and its weight in work[3], in units of this block's level.

    The weight is that of the Gaussian likelihood ratio, 1 / noise - 1 / (noise + spin), for channels that
    hold on average the noise and half the spin.
    """
    snr, spin, pooled, blocks = design.snr, design.spin, work[2], state[BLOCKS]
    variance = (state[RAW] + state[RAW + 1]) / blocks / (2 + snr * design.kept)
    for band in range(design.bands.size - 1):
        first, end = design.bands[band], design.bands[band + 1]
        shares = 0.0
        for m in range(first, end):
            shares += 1 + snr * spin[m] / 2
        for m in range(first, end):
            pooled[m] = state[HISTORY + band] / blocks * (1 + snr * spin[m] / 2) / shares
    in_band = total = 0.0
    for m in range(spin.size):
        in_band += spin[m] * (pooled[m] - snr * variance * spin[m] / 2)
        total += spin[m]
    in_band /= total
    for m in range(spin.size):
        # Where the noise dips, a filter may have taken the spin too. A deep dip holds only leakage from other modes.
        power = snr * variance * spin[m]
        ratio = steady * power / max(pooled[m] - power / 2, in_band, variance)
        work[3, m] = ratio * (1 + ratio / 2) / ((1 + ratio) * max(pooled[m], in_band / 4, 1e-9))


@kernel(inner=True, fastmath=_VECTORISED)
def _score(design: Design, state: Array, level: float, length: float, work: Array) -> tuple[float, float, float]:
    """Half the log-likelihood ratio of a spin in i against one in q; the same for axes turned by 45°; their spread."""
    along = across = gain = noise_spread = spin_spread = 0.0
    for m in range(design.spin.size):
        i, q, weight = work[0, m], work[1, m], work[3, m]
        along, across = along + weight * (i * i - q * q), across + weight * 2 * i * q
        gain += weight * design.spin[m]
        noise_spread += 4 * (weight * work[2, m]) ** 2
        spin_spread += 2 * (weight * design.spin[m]) ** 2
    scale = length * level / gain  # turns a score into an estimate of the spin's energy
    state[ENERGY] += along * scale
    state[ENERGY + 1] += across * scale
    state[SQUARES] += (along * along + (design.phases.shape[1] > 1) * across * across) * scale**2
    state[NOISE_SPREAD] += noise_spread * scale**2
    state[SPIN_SPREAD] += spin_spread * (length / gain) ** 2
    state[LENGTH] += length
    state[LENGTH_SQUARED] += length**2
    return along / 4, across / 4, math.sqrt(noise_spread) / 4


@kernel()
def summarise(ratios: Array) -> float:
    """One ratio for several phases: their mean if that favours a spin, the highest if that does not, else 0."""
    best = ratios[0]
    for ratio in ratios:
        best = max(best, ratio)
    if best <= 0 or ratios.size == 1:
        return best
    total = 0.0
    for ratio in ratios:
        total += math.exp(ratio - best)
    return max(best + math.log(total / ratios.size), 0.0)


@kernel(inner=True)
def _bet(design: Design, state: Array, along: float, across: float, spread: float) -> None:
    earlier = max(state[BLOCKS] - 1, 1.0)
    for k in range(design.phases.shape[1]):
        cosine, sine = design.phases[0, k], design.phases[1, k]
        # Bet more on a spin that the earlier scores, by three standard errors, show stronger than designed.
        shown = (state[LEAD] * cosine + state[LEAD + 1] * sine - 3 * math.sqrt(earlier)) / earlier
        score = (along * cosine + across * sine) * max(1.0, shown / spread)
        state[RATIOS + k] += math.log1p(design.stake * math.tanh(score))
    state[LLR] = summarise(state[RATIOS:])
    unit = max(spread, math.hypot(along, across) / 3)  # so that no single block shows that
    state[LEAD] += along / unit
    state[LEAD + 1] += across / unit


@kernel(inner=True)
def _close_block(design: Design, state: Array, rows: Array, work: Array) -> None:
    i, q = rows[0, : design.ramp.size], rows[1, : design.ramp.size]
    (mean_i, slope_i), (mean_q, slope_q) = _detrend(i, design.ramp), _detrend(q, design.ramp)
    group, length = design.group, design.group * i.size
    ii = (state[OPEN] - (mean_i * mean_i + slope_i * slope_i) / group) / (length - 2)
    qq = (state[OPEN + 1] - (mean_q * mean_q + slope_q * slope_q) / group) / (length - 2)
    iq = (state[OPEN + 2] - (mean_i * mean_q + slope_i * slope_q) / group) / (length - 2)
    variance, level = (ii + qq) / 2, _limit(i, q) / group
    if not variance + level < 1e140:
        state[LLR] = math.nan
        return
    if min(variance, level) < 1e-140:  # a flat block says nothing
        return
    state[BLOCKS] += 1
    state[LOG_LEVEL] += math.log(level)
    state[LOG_VARIANCE] += math.log(variance)
    for k, moment in enumerate((ii, qq, iq)):
        state[RAW + k] += moment / max(level, variance / 4)
    _project(design, rows[0], rows[1], 1 / math.sqrt(group * level), state, work)
    blocks = state[BLOCKS]
    noise = max(quieter(state[RAW:]), 1e-9 * blocks)  # above rounding, even if the channels are alike
    too_red = quieter(state[IN_BAND:]) > design.reddest * (1 + 1 / blocks) * noise
    # Only on a rung's first block is that verdict blind to an exchange of the channels, and free to stop the bet.
    if blocks > 1 or not too_red:
        usual_level, usual = math.exp(state[LOG_LEVEL] / blocks), math.exp(state[LOG_VARIANCE] / blocks)
        counted = length * min(3 * min(usual, level) / variance, 1.0) ** 2  # for the bounds, a glitch is no noise
        for k, moment in enumerate((ii, qq, iq)):
            state[MOMENTS + k] += moment * counted
        # The spin does not grow with the noise. A rise counts if both measures show it, as spikes lift only one.
        steady = max(usual_level / level, usual / variance)
        _weigh(design, state, min(steady, 1.0), work)
        along, across, spread = _score(design, state, level, counted, work)
        _bet(design, state, along, across, spread)
    if too_red:
        state[RUNG], state[BLOCKS:ROWS] = state[RUNG] + 1, 0.0


@kernel(inner=True)
def _fill(i: Array, q: Array, group: int, state: Array, rows: Array) -> None:
    """Add samples to the open block, strictly in order, and about its first pair so that an offset costs no digits."""
    if state[FILLED] == 0:
        state[FIRST_I], state[FIRST_Q] = i[0], q[0]
    first_i, first_q = state[FIRST_I], state[FIRST_Q]
    ii, qq, iq = state[OPEN], state[OPEN + 1], state[OPEN + 2]
    at, within = divmod(int(state[FILLED]), group)
    sum_i, sum_q = rows[0, at], rows[1, at]
    for k in range(i.size):
        a, b = i[k] - first_i, q[k] - first_q
        sum_i, sum_q, ii, qq, iq = sum_i + a, sum_q + b, ii + a * a, qq + b * b, iq + a * b
        within += 1
        if within == group:
            rows[0, at], rows[1, at] = sum_i, sum_q
            at, within, sum_i, sum_q = at + 1, 0, 0.0, 0.0
    if within:
        rows[0, at], rows[1, at] = sum_i, sum_q
    state[FILLED] += i.size
    state[OPEN], state[OPEN + 1], state[OPEN + 2] = ii, qq, iq


@kernel()
def advance(i: Array, q: Array, state: Array, fields: tuple, low: float, high: float, trace: Array) -> Progress:
    """As `Statistic.advance`, but it also returns on leaving this rung."""
    design = Design(*fields)  # numba takes a plain tuple far faster than a named one
    length, rung = design.group * design.ramp.size, state[RUNG]
    rows, work = state[ROWS : ROWS + 2 * design.modes.shape[1]].reshape(2, -1), np.empty((4, design.spin.size))
    used, stop = 0, False
    while used < i.size and not stop and state[RUNG] == rung:
        end = min(i.size, used + length - int(state[FILLED]))
        _fill(i[used:end], q[used:end], design.group, state, rows)
        trace[used:end] = state[LLR]
        if state[FILLED] == length:
            _close_block(design, state, rows, work)
            state[FILLED], state[OPEN:MOMENTS], rows[:] = 0, 0.0, 0.0
            trace[end - 1 : end] = state[LLR]
            stop = not low < state[LLR] < high
        used = end
    return used, state[LLR], stop
