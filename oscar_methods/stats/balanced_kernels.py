"""The inner loops of `Balanced` and `BalancedSignal`: cut the channels into blocks, and bet on which holds the spin.

`balanced.py` gives the plain formula. Exchanging the channels within a block only changes the sign of that block's
score, and the false-alarm rate rests on that alone (docs/balanced.md). All the rest sizes the bets, and so decides
how soon the test ends and how often it misses. A constant that is marked as tuned is a choice, and was not derived.
None of them can make a bet unfair, and benchmarks/balanced.py measures the result of them all.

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
#: `BalancedSignal` trusts a mode less if a filter has cut its noise below this share of the white noise. Tuned.
LEAKAGE = 0.01
_GLITCH = 3  # a block with over this many times the usual power counts less in what is estimated; tuned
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

# Places in `gains`, the further state of `match_gains`. A step is the difference between two neighbouring samples.
LAST = 0  # (2) the open block's last sample in each channel, less its first
STEPS = 2  # (2) the open block's sum of squared steps in each channel
MATCHED = 4  # blocks that were matched
MATCHED_LENGTH = 5  # samples in them
LOG_RATIO = 6  # their mean of log(variance of the steps in i / that in q), weighted by length
SCATTER = 7  # sum of the squared surprises in that logarithm, each scaled to a block of one sample
STEP_ENERGY = 8  # variance of the matched steps, summed with the weights of MOMENTS
GAINS_SIZE = 9

# Places in `fit`, the further state of `BalancedSignal`. The kernels write SEEN, and `BalancedSignal` the rest.
FITTED = 0  # blocks of this rung that the last fit was made from
BETTING = 1  # 1 if that fit allows bets, and 0 while the noise is only measured
WHITE_VAR = 2  # variance of the white noise that would hide the spin equally well; 0 until it is known
NOISE = 3  # (64) fitted variance of each mode's noise
SPIN = NOISE + BANDS[-1]  # (64) variance of each mode under a spin of variance 1 that has passed the fitted filter
SEEN = SPIN + BANDS[-1]  # (3 · 64) sums over this rung's blocks of each mode's i², then q², then iq
FIT_SIZE = SEEN + 3 * BANDS[-1]

# Rows of the scratch array, which has a column for each mode. All are in units of the block's level.
_I = 0  # the mode's amplitude in the in-phase channel
_Q = 1  # the same in the quadrature channel
_POOLED = 2  # its expected power, as the mean of both channels
_WEIGHT = 3  # its weight in the score
_SNR = 4  # the designed spin's power in it, over the noise's
_PASSED = 5  # the share of the design's spin that a filter has left in it
_SCRATCH_ROWS = 6


class Design(NamedTuple):
    """How the blocks are cut and weighed, on one rung of a ladder of ever longer ones."""

    snr: float  #: the design SNR; for a `BalancedSignal`, the spin's variance
    group: int  #: samples that are summed into one value before anything else
    ramp: Array  #: a straight line over the block's groups, of mean 0 and length 1
    modes: Array  #: orthonormal rows, slow to fast, each blind to a mean and a slope; zeros pad them to whole vectors
    spin: Array  #: variance of each mode under a spin of variance 1
    bands: NDArray[np.int64]  #: edges of the runs of modes that share one noise estimate
    kept: float  #: share of the spin's variance that is left without the block's mean and slope
    stake: float  #: most that one block can lose, as a share of exp Λ
    reddest: float  #: noise in the spin's band, over white noise of its variance, that calls for the next rung
    phases: Array  #: cos 2φ and sin 2φ for each phase φ tried, shape (2, phases)

    @property
    def length(self) -> int:
        """Samples in a block."""
        return self.group * self.ramp.size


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


@kernel(inner=True)
def _add_steps(i: Array, q: Array, state: Array, gains: Array) -> None:
    """Add the steps of the samples that `_fill` has just taken, strictly in order."""
    first_i, first_q = state[FIRST_I], state[FIRST_Q]
    last_i, last_q = gains[LAST], gains[LAST + 1]
    sum_i, sum_q = gains[STEPS], gains[STEPS + 1]
    for k in range(i.size):
        x = i[k] - first_i
        y = q[k] - first_q
        sum_i += (x - last_i) ** 2
        sum_q += (y - last_q) ** 2
        last_i, last_q = x, y
    gains[LAST], gains[LAST + 1] = last_i, last_q
    gains[STEPS], gains[STEPS + 1] = sum_i, sum_q


@kernel(inner=True)
def _match(length: int, state: Array, gains: Array, rows: Array) -> tuple[float, float]:
    """Rescale a full block so that the steps of both channels have one variance. Return it, and the log ratio undone.

    Each channel is divided by the RMS of its own steps, which removes any gain. Both are then multiplied by one
    factor that returns them to the in-phase channel's unit. That factor uses the ratio of the earlier blocks, so it
    stays the same if this block's channels are exchanged. The variance is 0 for a flat block, and NaN on overflow.
    """
    # A slope adds the same to every step, so their mean is taken out.
    steps_i = (gains[STEPS] - gains[LAST] ** 2 / (length - 1)) / (length - 2)
    steps_q = (gains[STEPS + 1] - gains[LAST + 1] ** 2 / (length - 1)) / (length - 2)
    if not steps_i + steps_q < 1 / _SMALLEST:
        return math.nan, 0.0
    if min(steps_i, steps_q) < _SMALLEST:
        return 0.0, 0.0
    log_ratio = math.log(steps_i / steps_q)
    usual = gains[LOG_RATIO] if gains[MATCHED] else log_ratio
    steps = math.sqrt(steps_i * steps_q) * math.exp(usual / 2)
    factor_i = math.sqrt(steps / steps_i)
    factor_q = math.sqrt(steps / steps_q)
    for k in range(rows.shape[1]):
        rows[0, k] *= factor_i
        rows[1, k] *= factor_q
    state[OPEN] *= factor_i * factor_i
    state[OPEN + 1] *= factor_q * factor_q
    state[OPEN + 2] *= factor_i * factor_q
    return steps, log_ratio


@kernel(inner=True)
def _learn_gains(length: int, log_ratio: float, gains: Array) -> None:
    """Add a block to the mean of the log ratio, and to its scatter."""
    surprise = log_ratio - gains[LOG_RATIO]
    if gains[MATCHED]:
        gains[SCATTER] += surprise**2 / (1 / length + 1 / gains[MATCHED_LENGTH])
    gains[MATCHED] += 1
    gains[MATCHED_LENGTH] += length
    gains[LOG_RATIO] += surprise * length / gains[MATCHED_LENGTH]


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
        work[_SNR, m] = steady * power / max(in_band, variance)  # as it is if a filter gave the noise its shape
        work[_PASSED, m] = min(pooled[m] / max(in_band, variance), 1.0)


@kernel(inner=True)
def _learn_noise(modes: int, level: float, fit: Array, work: Array) -> None:
    """Add the block's modes to SEEN, in the unit of the samples."""
    for m in range(modes):
        i, q = work[_I, m], work[_Q, m]
        fit[SEEN + m] += level * i * i
        fit[SEEN + BANDS[-1] + m] += level * q * q
        fit[SEEN + 2 * BANDS[-1] + m] += level * i * q


@kernel(inner=True)
def _weigh_by_fit(design: Design, state: Array, fit: Array, usual_level: float, steady: float, work: Array) -> None:
    """As `_weigh`, for a spin whose variance is known in the unit of the samples, and noise that has been fitted."""
    leakage = LEAKAGE * fit[WHITE_VAR] / usual_level
    for band in range(design.bands.size - 1):
        first, end = design.bands[band], design.bands[band + 1]
        expected = 0.0
        for m in range(first, end):
            expected += fit[NOISE + m] + design.snr * design.spin[m] / 2
        for m in range(first, end):
            noise = fit[NOISE + m] / usual_level
            power = design.snr * design.spin[m] / usual_level
            pooled = state[HISTORY + band] / state[BLOCKS] * (noise + power / 2) * usual_level / expected
            # A band that holds more than the fit, such as one with a hum, hides the spin by that much.
            mode_snr = steady * power / max(pooled - power / 2, noise)
            work[_POOLED, m] = pooled
            work[_WEIGHT, m] = mode_snr * (1 + mode_snr / 2) / ((1 + mode_snr) * max(pooled, leakage))
            work[_SNR, m] = mode_snr
            work[_PASSED, m] = 1.0


@kernel(inner=True)
def _allow_for_matching(
    design: Design, gains: Array, steps: float, variance: float, work: Array
) -> tuple[float, float]:
    """Correct the weights for gains that were measured from the block itself.

    That measurement scatters, and the spin has a share in it. The new weights are those of generalised least squares
    with the gain as a nuisance parameter: each mode counts by how far its SNR lies above the mean SNR of all that
    measures the gain. `steps` and `variance` are those of the block, over its level.

    Returns the share of the score's response to a spin that survives the matching, and the factor on its variance.
    """
    count = design.spin.size
    length = design.group * design.ramp.size
    # The log ratio has the variance 4 / freedom. White noise gives 2/3 of a degree of freedom a sample, and noise
    # behind a lock-in about its RMS angular frequency. That guess counts as two blocks beside the scatter seen.
    guess = 4 / min(2 / 3, math.sqrt(steps / variance))
    freedom = 4 * length * (2 + max(gains[MATCHED] - 1, 0.0)) / (2 * guess + gains[SCATTER])

    to_steps = np.empty(count)  # the share of the steps' variance that a mode of power 1 makes
    wanted = np.empty(count)  # the weight of a mode of power 1, if it were fully trusted
    rest = 1.0  # the share of the steps' variance that is faster than all modes
    in_steps = trusted = total = 0.0
    for m in range(count):
        mode_snr, pooled = work[_SNR, m], work[_POOLED, m]
        to_steps[m] = (2 * math.sin(math.pi * (m + 2) / (2 * length))) ** 2 / (length * steps)
        wanted[m] = mode_snr * (1 + mode_snr / 2) / (1 + mode_snr)
        rest -= to_steps[m] * pooled
        in_steps += to_steps[m] * pooled * mode_snr
        trusted += work[_WEIGHT, m] * pooled / wanted[m]
        total += work[_WEIGHT, m] * pooled
    rest = max(rest, 0.0)
    # Beyond the last mode the spin's spectrum falls as the square of the frequency.
    rest_snr = work[_SNR, count - 1] * min(to_steps[count - 1] * length * variance, 1.0)
    in_steps += rest * rest_snr
    rest_freedom = rest**2 * freedom
    mean = (total + rest_freedom * rest_snr) / (trusted + rest_freedom)

    response = surviving = gross = squares = summed = shared = 0.0
    for m in range(count):
        weight = work[_WEIGHT, m] * (1 - mean / wanted[m]) + (mean - rest_snr) * rest * freedom * to_steps[m]
        work[_WEIGHT, m] = weight
        response += weight * design.spin[m]
        surviving += weight * design.spin[m] * work[_PASSED, m] * (1 - in_steps / work[_SNR, m])
        gross += abs(weight) * design.spin[m] * work[_PASSED, m]
        scaled = weight * work[_POOLED, m]
        squares += scaled**2
        summed += scaled
        shared += scaled * to_steps[m] * work[_POOLED, m]
    widened = 1 + (summed**2 / freedom - 2 * summed * shared) / squares
    return max(surviving, gross / 10) / response, max(widened, 0.1)  # the floors only guard against a wild block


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
    any_phase = design.phases.shape[1] > 1  # at a known phase, the score across is not used
    state[SQUARES] += (along * along + any_phase * across * across) * scale**2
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
def _close_block(design: Design, state: Array, gains: Array, fit: Array, rows: Array, work: Array) -> None:
    """Learn the noise from a full block, bet on it, and climb a rung if the noise is too red for this one."""
    group = design.group
    length = group * design.ramp.size
    steps = log_ratio = 0.0
    if gains.size:
        steps, log_ratio = _match(length, state, gains, rows)
        if steps == 0:
            return
    i, q = rows[0, : design.ramp.size], rows[1, : design.ramp.size]
    mean_i, slope_i = _detrend(i, design.ramp)
    mean_q, slope_q = _detrend(q, design.ramp)
    ii = (state[OPEN] - (mean_i * mean_i + slope_i * slope_i) / group) / (length - 2)
    qq = (state[OPEN + 1] - (mean_q * mean_q + slope_q * slope_q) / group) / (length - 2)
    iq = (state[OPEN + 2] - (mean_i * mean_q + slope_i * slope_q) / group) / (length - 2)
    variance = (ii + qq) / 2
    level = _limit(i, q) / group
    if not variance + level + steps < 1 / _SMALLEST:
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
    usual_level = math.exp(state[LOG_LEVEL] / blocks)
    usual_variance = math.exp(state[LOG_VARIANCE] / blocks)

    if fit.size:
        _learn_noise(design.spin.size, min(level, _GLITCH * usual_level), fit, work)
        betting = fit[BETTING] > 0
    else:
        # Only on a rung's first block is that verdict blind to an exchange of the channels, and free to stop the bet.
        betting = blocks > 1 or not too_red
    if betting:
        # The spin does not grow with the noise, so the bet shrinks in a block that is louder than usual.
        if fit.size:
            counted = length * min(_GLITCH * usual_level / level, 1.0) ** 2
            _weigh_by_fit(design, state, fit, usual_level, min(usual_level / level, 1.0), work)
        else:
            counted = length * min(_GLITCH * min(usual_variance, level) / variance, 1.0) ** 2
            steady = max(usual_level / level, usual_variance / variance)  # both must rise, as spikes lift only one
            _weigh(design, state, min(steady, 1.0), work)
        for k, moment in enumerate((ii, qq, iq)):
            state[MOMENTS + k] += moment * counted
        survives = widened = 1.0
        if gains.size:
            survives, widened = _allow_for_matching(design, gains, steps / level, variance / level, work)
            gains[STEP_ENERGY] += steps * counted
        earlier_spread = state[NOISE_SPREAD]
        along, across, spread = _score(design, state, level / survives, counted, work)
        state[NOISE_SPREAD] += (widened - 1) * (state[NOISE_SPREAD] - earlier_spread)
        _bet(design, state, along, across, spread * math.sqrt(widened))

    if gains.size:
        _learn_gains(length, log_ratio, gains)
    if too_red:
        state[RUNG] += 1
        state[BLOCKS:ROWS] = 0.0


@kernel()
def advance(
    i: Array, q: Array, state: Array, gains: Array, fit: Array, fields: tuple, low: float, high: float, trace: Array
) -> Progress:
    """As `Statistic.advance`, but it also returns on leaving this rung, and when the noise is to be fitted again.

    Parameters
    ----------
    i, q
        The samples of the two channels.
    state, gains, fit
        The three parts of the state, updated in place. `gains` is empty without `match_gains`, and `fit` is empty
        except for a `BalancedSignal`.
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
    refit_at = max(2 * fit[FITTED], 1.0) if fit.size else math.inf
    used = 0
    stop = False
    while used < i.size and not stop and state[RUNG] == rung and state[BLOCKS] < refit_at:
        end = min(i.size, used + length - int(state[FILLED]))
        _fill(i[used:end], q[used:end], design.group, state, rows)
        if gains.size:
            _add_steps(i[used:end], q[used:end], state, gains)
        trace[used:end] = state[LLR]
        if state[FILLED] == length:
            _close_block(design, state, gains, fit, rows, work)
            state[FILLED] = 0
            state[OPEN:MOMENTS] = 0.0
            gains[LAST:MATCHED] = 0.0
            rows[:] = 0.0
            trace[end - 1 : end] = state[LLR]
            stop = not low < state[LLR] < high
        used = end
    return used, state[LLR], stop
