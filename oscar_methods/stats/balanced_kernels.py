"""The inner loops of `Balanced`: cut both channels into blocks, and bet on which of them holds the spin.

`balanced.py` gives the plain formula. Exchanging the channels within a block only changes the sign of that block's
score, and the false-alarm rate rests on that alone (docs/balanced.md). All the rest sizes the bets, and so decides
how soon the test ends and how often it misses. The constants marked as tuned were chosen by simulation, and none of
them can raise the false-alarm rate.

`advance`, at the end of the file, calls the other kernels. A block goes through them in the order in which they stand.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from oscar_lib._checks import Array
from oscar_lib._jit import kernel
from oscar_lib.stats.base import Progress

MOST_GROUPS = 176  #: room in the state for the groups of one block
BANDS = (0, 3, 8, 16, 28, 44, 64)  #: edges of the runs of modes that share one noise estimate; tuned
#: The longest (i, q) pair that is kept, over the block's mean length. Tuned: 3.1 standard deviations of Gaussian noise.
LIMIT = 2.5
_SMALLEST = 1e-140  # variances between this and its inverse can be squared and summed without leaving the floats
_VECTORISED = {"reassoc", "contract"}  # only in loops over a whole block, whose order is then still fixed

# Places in the state, with the width of each entry that has more than one number. Stored runs rely on this order.
# A covariance has width 3, for i², q² and iq. A score has width 2: along the channels, and across them, at 45°.
LLR = 0  # the evidence Λ, as it was at the end of the last block
RUNG = 1  # the place on the ladder of block lengths
# The open block:
FILLED = 2  # samples in it so far
FIRST_I = 3  # its first in-phase sample, which is subtracted from the others
FIRST_Q = 4  # the same for the quadrature channel
OPEN = 5  # (3) sums of the products of its samples
# Sums over all blocks that were bet on, for the estimate of the SNR. Each block is weighted by its length.
MOMENTS = 8  # (3) covariance of the samples
ENERGY = 11  # (2) the score, scaled to estimate the spin's variance
SQUARES = 13  # the squares of the terms of ENERGY
NOISE_SPREAD = 14  # the variance that Gaussian noise gives ENERGY
SPIN_SPREAD = 15  # the variance that a spin of variance 1 adds to ENERGY
LENGTH = 16  # the lengths themselves
LENGTH_SQUARED = 17  # their squares
# Sums over the blocks of the present rung. A block's level is the mean square of its groups, per sample.
BLOCKS = 18  # their number
LOG_LEVEL = 19  # logarithm of the level
LOG_VARIANCE = 20  # logarithm of the samples' variance
RAW = 21  # (3) covariance of the samples, over the level
IN_BAND = 24  # (3) covariance of the modes, weighted by the spin's spectrum, over the level
LEAD = 27  # (2) the score, over its standard deviation
HISTORY = 29  # (6) power in each of the BANDS, as the mean of both channels, over the level
# The two long entries:
ROWS = HISTORY + len(BANDS) - 1  # (2 · MOST_GROUPS) the open block's groups, a row for each channel
RATIOS = ROWS + 2 * MOST_GROUPS  # (phases) the evidence at each phase

# Rows of the scratch array, which has a column for each mode. All are in units of the block's level.
_I = 0  # the mode's amplitude in the in-phase channel
_Q = 1  # the same in the quadrature channel
_POOLED = 2  # its expected power, as the mean of both channels
_WEIGHT = 3  # its weight in the score
_SCRATCH_ROWS = 4


class Design(NamedTuple):
    """How a `Balanced` cuts and weighs its blocks, on one rung of a ladder of ever longer ones."""

    snr: float  #: the design SNR
    group: int  #: samples that are summed into one value before anything else
    ramp: Array  #: a straight line over the block's groups, of mean 0 and length 1
    modes: Array  #: orthonormal rows, slow to fast, each blind to a mean and a slope; zeros pad them to whole vectors
    spin: Array  #: variance of each mode under a spin of variance 1
    bands: NDArray[np.int64]  #: edges of the runs of modes that share one noise estimate
    kept: float  #: share of the spin's variance that is left without the block's mean and slope
    stake: float  #: most that one block can lose, as a share of exp Λ
    reddest: float  #: noise in the spin's band, over white noise of its variance, that calls for the next rung
    phases: Array  #: cos 2φ and sin 2φ for each phase φ tried, shape (2, phases)


@kernel()
def quieter(covariance: Array) -> float:
    """The variance along the quietest direction, which holds no spin whatever its phase.

    Parameters
    ----------
    covariance
        Its first three entries are the means of i², q² and iq.

    Returns
    -------
    float
        The smaller eigenvalue of that 2 × 2 matrix.
    """
    ii = covariance[0]
    qq = covariance[1]
    iq = covariance[2]
    return (ii + qq) / 2 - math.hypot((ii - qq) / 2, iq)


@kernel(inner=True)
def _fill(i: Array, q: Array, group: int, state: Array, rows: Array) -> None:
    """Add samples to the open block, strictly in order, and about its first pair so that an offset costs no digits."""
    if state[FILLED] == 0:
        state[FIRST_I] = i[0]
        state[FIRST_Q] = q[0]
    first_i, first_q = state[FIRST_I], state[FIRST_Q]
    ii, qq, iq = state[OPEN], state[OPEN + 1], state[OPEN + 2]
    at, within = divmod(int(state[FILLED]), group)
    sum_i, sum_q = rows[0, at], rows[1, at]
    for k in range(i.size):
        x = i[k] - first_i
        y = q[k] - first_q
        sum_i += x
        sum_q += y
        ii += x * x
        qq += y * y
        iq += x * y
        within += 1
        if within == group:
            rows[0, at], rows[1, at] = sum_i, sum_q
            sum_i = sum_q = 0.0
            at += 1
            within = 0
    if within:
        rows[0, at], rows[1, at] = sum_i, sum_q
    state[FILLED] += i.size
    state[OPEN], state[OPEN + 1], state[OPEN + 2] = ii, qq, iq


@kernel(inner=True, fastmath=_VECTORISED)
def _detrend(y: Array, ramp: Array) -> tuple[float, float]:
    """Take out the mean and the slope, in place, and return both as coefficients of unit vectors."""
    total = slope = 0.0
    for k in range(y.size):
        total += y[k]
        slope += ramp[k] * y[k]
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
            factor = most / math.sqrt(square)
            square = most * most
            i[k] *= factor
            q[k] *= factor
        power += square
    return power / (2 * i.size - 4)  # each channel has lost two degrees of freedom, its mean and its slope


@kernel(inner=True, fastmath=_VECTORISED)
def _project(design: Design, i: Array, q: Array, scale: float, state: Array, work: Array) -> None:
    """Put the modes of both channels in `work`, and add their powers to HISTORY and IN_BAND."""
    modes, spin = design.modes, design.spin
    for m in range(0, spin.size, 2):  # two at a time, which halves the reads
        this_i = this_q = next_i = next_q = 0.0
        for k in range(i.size):
            this_i += modes[m, k] * i[k]
            this_q += modes[m, k] * q[k]
            next_i += modes[m + 1, k] * i[k]
            next_q += modes[m + 1, k] * q[k]
        work[_I, m], work[_Q, m] = this_i * scale, this_q * scale
        work[_I, m + 1], work[_Q, m + 1] = next_i * scale, next_q * scale
    ii = qq = iq = total = 0.0
    for band in range(design.bands.size - 1):
        power = 0.0
        for m in range(design.bands[band], design.bands[band + 1]):
            x, y = work[_I, m], work[_Q, m]
            power = power + x * x + y * y
            total += spin[m]
            ii += spin[m] * x * x
            qq += spin[m] * y * y
            iq += spin[m] * x * y
        state[HISTORY + band] += power / 2
    for k, moment in enumerate((ii, qq, iq)):
        state[IN_BAND + k] += moment / total


@kernel(inner=True, fastmath=_VECTORISED)
def _weigh(design: Design, state: Array, steady: float, work: Array) -> None:
    """Put each mode's expected power and its weight in `work`.

    The weight is that of the Gaussian likelihood ratio, 1 / noise - 1 / (noise + spin), for channels that
    hold on average the noise and half the spin. `steady` is the usual noise over this block's.
    """
    snr, spin = design.snr, design.spin
    pooled = work[_POOLED]
    blocks = state[BLOCKS]
    variance = (state[RAW] + state[RAW + 1]) / blocks / (2 + snr * design.kept)
    # Share each band's measured power among its modes, as white noise and half the spin would.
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
        power = snr * variance * spin[m]
        # Where the noise dips, a filter may have taken the spin too, so the dip does not count in the spin's favour.
        mode_snr = steady * power / max(pooled[m] - power / 2, in_band, variance)
        # A deep dip holds only leakage from other modes. The floor of a quarter is tuned.
        work[_WEIGHT, m] = mode_snr * (1 + mode_snr / 2) / ((1 + mode_snr) * max(pooled[m], in_band / 4, 1e-9))


@kernel(inner=True, fastmath=_VECTORISED)
def _score(design: Design, state: Array, level: float, length: float, work: Array) -> tuple[float, float, float]:
    """Add the block to the estimate of the SNR, and return its score along, its score across, and their spread.

    The score along is half the log-likelihood ratio of a spin in i against one in q. The score across is the same
    for axes turned by 45°. The spread is the standard deviation of either in Gaussian noise.
    """
    along = across = response = noise_spread = spin_spread = 0.0
    for m in range(design.spin.size):
        i, q = work[_I, m], work[_Q, m]
        weight = work[_WEIGHT, m]
        along += weight * (i * i - q * q)
        across += weight * 2 * i * q
        response += weight * design.spin[m]
        noise_spread += 4 * (weight * work[_POOLED, m]) ** 2
        spin_spread += 2 * (weight * design.spin[m]) ** 2
    scale = length * level / response  # turns a score into an estimate of the spin's energy
    state[ENERGY] += along * scale
    state[ENERGY + 1] += across * scale
    planes_across = min(design.phases.shape[1] - 1, 1)  # at a known phase, the score across is not used
    state[SQUARES] += (along * along + planes_across * across * across) * scale**2
    state[NOISE_SPREAD] += noise_spread * scale**2
    state[SPIN_SPREAD] += spin_spread * (length / response) ** 2
    state[LENGTH] += length
    state[LENGTH_SQUARED] += length**2
    return along / 4, across / 4, math.sqrt(noise_spread) / 4


@kernel()
def summarise(ratios: Array) -> float:
    """One value of the evidence for several phases.

    Parameters
    ----------
    ratios
        The evidence Λ at each phase.

    Returns
    -------
    float
        The logarithm of the mean of exp Λ if that is positive, the highest Λ if that is negative, and otherwise 0.
        So a spin is accepted on the mean, and ruled out only when every phase rules it out.
    """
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
    """Add log(1 + stake · tanh(score)) to the evidence at each phase."""
    earlier = max(state[BLOCKS] - 1, 1.0)
    for k in range(design.phases.shape[1]):
        cosine, sine = design.phases[0, k], design.phases[1, k]
        # Bet more on a spin that the earlier scores, by three standard errors (tuned), show stronger than designed.
        shown = (state[LEAD] * cosine + state[LEAD + 1] * sine - 3 * math.sqrt(earlier)) / earlier
        score = (along * cosine + across * sine) * max(1.0, shown / spread)
        state[RATIOS + k] += math.log1p(design.stake * math.tanh(score))
    state[LLR] = summarise(state[RATIOS:])
    unit = max(spread, math.hypot(along, across) / 3)  # so that no single block shows three standard errors
    state[LEAD] += along / unit
    state[LEAD + 1] += across / unit


@kernel(inner=True)
def _close_block(design: Design, state: Array, rows: Array, work: Array) -> None:
    """Learn the noise from a full block, bet on it, and climb a rung if the noise is too red for this one."""
    i, q = rows[0, : design.ramp.size], rows[1, : design.ramp.size]
    mean_i, slope_i = _detrend(i, design.ramp)
    mean_q, slope_q = _detrend(q, design.ramp)
    group = design.group
    length = group * i.size
    ii = (state[OPEN] - (mean_i * mean_i + slope_i * slope_i) / group) / (length - 2)
    qq = (state[OPEN + 1] - (mean_q * mean_q + slope_q * slope_q) / group) / (length - 2)
    iq = (state[OPEN + 2] - (mean_i * mean_q + slope_i * slope_q) / group) / (length - 2)
    variance = (ii + qq) / 2
    level = _limit(i, q) / group
    if not variance + level < 1 / _SMALLEST:
        state[LLR] = math.nan
        return
    if min(variance, level) < _SMALLEST:  # a flat block says nothing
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
        usual_level = math.exp(state[LOG_LEVEL] / blocks)
        usual_variance = math.exp(state[LOG_VARIANCE] / blocks)
        # A block with over three times (tuned) the usual variance holds a glitch, and counts less in the estimate.
        counted = length * min(3 * min(usual_variance, level) / variance, 1.0) ** 2
        for k, moment in enumerate((ii, qq, iq)):
            state[MOMENTS + k] += moment * counted
        # The spin does not grow with the noise. A rise counts if both measures show it, as spikes lift only one.
        steady = max(usual_level / level, usual_variance / variance)
        _weigh(design, state, min(steady, 1.0), work)
        along, across, spread = _score(design, state, level, counted, work)
        _bet(design, state, along, across, spread)
    if too_red:
        state[RUNG] += 1
        state[BLOCKS:ROWS] = 0.0


@kernel()
def advance(i: Array, q: Array, state: Array, fields: tuple, low: float, high: float, trace: Array) -> Progress:
    """As `Statistic.advance`, but it also returns on leaving this rung.

    Parameters
    ----------
    i, q
        The samples of the two channels.
    state
        Updated in place.
    fields
        Those of the `Design` for the state's rung. numba takes a plain tuple far faster than a named one.
    low, high
        The thresholds on the evidence.
    trace
        Unless it is empty, the evidence after each sample used is written here.

    Returns
    -------
    tuple
        The number of samples used, the evidence, and whether it reached a threshold.
    """
    design = Design(*fields)
    length = design.group * design.ramp.size
    rung = state[RUNG]
    rows = state[ROWS : ROWS + 2 * design.modes.shape[1]].reshape(2, -1)
    work = np.empty((_SCRATCH_ROWS, design.spin.size))
    used = 0
    stop = False
    while used < i.size and not stop and state[RUNG] == rung:
        end = min(i.size, used + length - int(state[FILLED]))
        _fill(i[used:end], q[used:end], design.group, state, rows)
        trace[used:end] = state[LLR]
        if state[FILLED] == length:
            _close_block(design, state, rows, work)
            state[FILLED] = 0
            state[OPEN:MOMENTS] = 0.0
            rows[:] = 0.0
            trace[end - 1 : end] = state[LLR]
            stop = not low < state[LLR] < high
        used = end
    return used, state[LLR], stop
