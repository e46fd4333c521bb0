"""The compiled forward filter of `Telegraph`, for one filter or for a `Bank` of them.

Read `telegraph.py` first: it gives the recursion as a plain loop. This file computes the same numbers faster, by
three means.

1. The two likelihoods of each sample come from a Taylor series, in a loop that the compiler vectorises.
2. The filter works on probabilities, not on their logarithms. It runs through a whole stretch of samples while
   noting only the least and the greatest likelihood ratio. Only if one of those is near a threshold does it go
   through the stretch again, sample by sample.
3. The filters of a bank advance together, as a *team*. Those with the same SNR share their likelihoods, and each
   takes one lane of a vector instruction.

Every path does the same arithmetic on a filter's state, so the result does not depend on which one ran, nor on how
the data was cut into chunks.

Throughout, ``w`` is a sample (or the cosine of a pair's angle) times the model's gain, and ``angular`` says that the
filter sees cosines. ``up`` and ``down`` are the sample's likelihood ratios against noise alone, given that the spin is
up or down. ``low`` and ``high`` are the thresholds log B and log A.
"""

import math

import numpy as np

from oscar_lib._checks import Array
from oscar_lib._jit import kernel
from oscar_lib.stats.base import Data, Progress

# The entries of a filter's state. Stored runs hold them in this order.
PLUS = 0  #: likelihood ratio of the data so far, jointly with "the spin is up next", divided by exp(OFFSET)
MINUS = 1  #: the same with "the spin is down next"
OFFSET = 2  #: logarithm of the factor that was taken out of both, to keep them within floating-point range
STATE_SIZE = 3

# The entries of a filter's model.
GAIN = 0  #: what turns a sample into w: √(snr / noise_var), or √snr for a cosine
SNR = 1
FLIP_PROB = 2

# These three sizes were chosen for speed. They do not affect any result.
_STRETCH = 512  # samples whose likelihoods are computed together
_SHORT_STRETCH = 64  # the same, while a team is near a decision
_LANES = 8  # filters that advance together, and the samples by which they do so at a time

# These limits were chosen to stay well within the range of a double, 1e-308 to 1e308.
_RAREST = 1e-200  # stands for a probability of 0, which keeps both spin states representable
_SMALL = 1e-90  # if PLUS + MINUS falls below this, a factor moves into OFFSET
_LARGE = 1e90  # likewise if it rises above this
_LEAST_SQUARE = 1e-280  # below this, i² + q² may have lost digits to underflow
_MOST_SQUARE = 1e280  # above this, it may have overflowed
_MODERATE_W = 30  # below this |w|, and up to the next SNR, no factor need be taken out of a sample's likelihoods
_MODERATE_SNR = 20

# A sample's likelihood ratios are g(w) exp(-snr/2) and g(-w) exp(-snr/2). For a sample g(w) = exp(w). For an angle
# g(w) = E exp(wR), where R is the length of a standard normal pair, and E R^k = 2^(k/2) Γ(1 + k/2).
# Each range is derived: within it the first omitted term of the Taylor series is at the level of rounding error.
_TERMS = 18
_SAMPLE_SERIES = tuple(1 / math.factorial(k) for k in range(_TERMS))
_SAMPLE_RANGE = 0.9
_ANGLE_SERIES = tuple(2 ** (k / 2) * math.gamma(1 + k / 2) * _SAMPLE_SERIES[k] for k in range(_TERMS))
_ANGLE_RANGE = 0.33
# Up to this SNR a shorter series will do, since its range still covers samples of 4.3 standard deviations.
_FAINT_SNR = 0.0125
_FAINT_TERMS = 14
_FAINT_RANGE = 0.48

#: A filter on its way through a stretch: PLUS, MINUS, and the least and the greatest that their sum has been.
Run = tuple[float, float, float, float]
#: A bank of filters, with a row for each: log-likelihood ratios, states, models, and logarithms of the weights.
Team = tuple[Array, Array, Array, Array]


def in_phase_and_quadrature(data: Data) -> tuple[Array, Array]:
    """The arguments `i` and `q` of the kernels, for `data` of one or two channels. With one, `q` is empty."""
    if len(data) == 2:
        return data[0], data[1]
    return data[0], data[0][:0]


# One step of the recursion


@kernel(inline="always")
def _transitions(flip_prob: float) -> tuple[float, float]:
    """The probabilities that the spin stays and that it flips."""
    return max(1 - flip_prob, _RAREST), max(flip_prob, _RAREST)


@kernel(inline="always")
def _step(run: Run, up: float, down: float, transitions: tuple[float, float]) -> Run:
    """Weigh both spin states by one sample, and then let the spin flip."""
    plus, minus, least, most = run
    stay, flip = transitions
    # The products in brackets do not depend on the sample before, so the processor need not wait for it.
    next_plus = (stay * up) * plus + (flip * down) * minus
    next_minus = (flip * up) * plus + (stay * down) * minus
    total = next_plus + next_minus
    return next_plus, next_minus, min(least, total), max(most, total)


@kernel(inline="always")
def _llr(state: Array) -> float:
    """The log-likelihood ratio of a filter in this state."""
    return state[OFFSET] + math.log(state[PLUS] + state[MINUS])


# The likelihoods of the samples


@kernel(inner=True)
def _cosines(i: Array, q: Array, out: Array) -> Array:
    """What the filter sees: the cosine of each pair's angle, or the samples themselves if `q` is empty."""
    if not q.size:
        return i
    extremes = 0
    for k in range(i.size):
        square = i[k] * i[k] + q[k] * q[k]
        out[k] = i[k] / math.sqrt(square)
        extremes += (square < _LEAST_SQUARE) | (square > _MOST_SQUARE)
    # The rare pairs that are too small or too large to square are mended afterwards, so the loop above has no branch.
    if extremes:
        for k in range(i.size):
            if not _LEAST_SQUARE <= i[k] * i[k] + q[k] * q[k] <= _MOST_SQUARE:
                out[k] = i[k] / math.hypot(i[k], q[k]) if i[k] else 0.0
    return out[: i.size]


@kernel(inner=True)
def _closed_form(w: float, angular: bool) -> tuple[float, float, float]:
    """g(w) and g(-w) at any w, and the logarithm of a factor that was taken out of both."""
    size = abs(w)
    if angular:  # g(w) = 1 + √(2π) w exp(w²/2) Φ(w)
        against = max(0.0, math.exp(-w * w / 2) - math.sqrt(math.pi / 2) * size * math.erfc(size / math.sqrt(2)))
        along = against + math.sqrt(2 * math.pi) * size
        shift = w * w / 2
    else:  # g(w) = exp(w)
        against = math.exp(-2 * size)
        along = 1.0
        shift = size
    if w > 0:
        return along, against, shift
    return against, along, shift


@kernel(inline="always")
def _is_moderate(w: float, snr: float) -> bool:
    """Whether a sample's likelihoods can be held as they are, with no factor taken out."""
    return abs(w) < _MODERATE_W and snr <= _MODERATE_SNR


@kernel(inline="always")
def _by_series(
    x: Array, gain: float, series: tuple, terms: int, decay: float, reach: float, up: Array, down: Array
) -> bool:
    """Fill in decay · g(±w) by Horner's rule. Returns whether every |w| was below `reach`, where the series holds."""
    beyond = 0
    for k in range(x.size):
        w = gain * x[k]
        square = w * w
        even = series[terms - 2] * decay
        odd = series[terms - 1] * decay
        # The compiler unrolls this loop, and moves the products with `decay` out of the loop over samples.
        for j in range(terms - 4, -1, -2):
            even = series[j] * decay + square * even
            odd = series[j + 1] * decay + square * odd
        up[k] = even + w * odd
        down[k] = even - w * odd
        beyond += abs(w) >= reach
    return beyond == 0


@kernel(inner=True, fastmath={"contract"})
def _likelihoods(x: Array, gain: float, snr: float, angular: bool, up: Array, down: Array) -> bool:
    """Fill in g(±w) exp(-snr/2) for the moderate samples of a stretch. Returns whether all of them are moderate."""
    series = _ANGLE_SERIES if angular else _SAMPLE_SERIES
    decay = math.exp(-snr / 2)
    if snr <= _FAINT_SNR:
        reach = _FAINT_RANGE
        all_within_reach = _by_series(x, gain, series, _FAINT_TERMS, decay, _FAINT_RANGE, up, down)
    else:
        reach = _ANGLE_RANGE if angular else _SAMPLE_RANGE
        all_within_reach = _by_series(x, gain, series, _TERMS, decay, reach, up, down)
    all_moderate = snr <= _MODERATE_SNR
    if not all_within_reach:
        for k in range(x.size):
            w = gain * x[k]
            if not _is_moderate(w, snr):
                all_moderate = False
            elif abs(w) >= reach:
                exact_up, exact_down, shift = _closed_form(w, angular)
                factor = math.exp(shift - snr / 2)
                up[k] = exact_up * factor
                down[k] = exact_down * factor
    return all_moderate


# One filter


@kernel(inline="always")
def _safe_band(offset: float, low: float, high: float) -> tuple[float, float]:
    """While PLUS + MINUS stays between these two values, no threshold is reached and no rescaling is due.

    The margin of one part in a million is far larger than the rounding error of the exponential.
    """
    return max(_SMALL, math.exp(low - offset) * (1 + 1e-6)), min(_LARGE, math.exp(high - offset) * (1 - 1e-6))


@kernel(inner=True)
def _sample_by_sample(
    x: Array, likelihoods: Array, state: Array, model: Array, angular: bool, low: float, high: float, trace: Array
) -> tuple[int, bool]:
    """Take a stretch, checking the thresholds at every sample. Returns the samples used, and whether to stop."""
    gain = model[GAIN]
    snr = model[SNR]
    transitions = _transitions(model[FLIP_PROB])
    plus = state[PLUS]
    minus = state[MINUS]
    offset = state[OFFSET]
    least, most = _safe_band(offset, low, high)
    used = 0
    stop = False
    while used < x.size and not stop:
        up = likelihoods[0, used]
        down = likelihoods[1, used]
        offset_before = offset
        if not _is_moderate(gain * x[used], snr):
            up, down, shift = _closed_form(gain * x[used], angular)
            offset += shift - snr / 2
        plus, minus, _, total = _step((plus, minus, 0.0, 0.0), up, down, transitions)
        if not _SMALL < total < _LARGE:
            plus /= total
            minus /= total
            offset += math.log(total)
        # The logarithm is slow, so it is taken only where its value is wanted or may be beyond a threshold.
        if trace.size or offset != offset_before or not least < total < most:
            llr = offset + math.log(plus + minus)
            stop = not low < llr < high
            if trace.size:
                trace[used] = llr
            elif offset != offset_before:
                least, most = _safe_band(offset, low, high)
        used += 1
    state[PLUS] = plus
    state[MINUS] = minus
    state[OFFSET] = offset
    return used, stop


@kernel(inner=True, fastmath={"nnan", "nsz"})
def _run_one(up: Array, down: Array, run: Run, flip_prob: float) -> Run:
    """Take one filter through a stretch, without checking the thresholds."""
    transitions = _transitions(flip_prob)
    for k in range(up.size):
        run = _step(run, up[k], down[k], transitions)
    return run


@kernel(inline="always")
def _keep_if_safe(run: Run, state: Array, low: float, high: float) -> bool:
    """Store the end of an unchecked run in `state`, if it never left the safe band. Returns whether it was stored."""
    plus, minus, least, most = run
    floor, ceiling = _safe_band(state[OFFSET], low, high)
    safe = floor < least and most < ceiling and plus + minus < ceiling  # the last is false after an overflow
    if safe:
        state[PLUS] = plus
        state[MINUS] = minus
    return safe


@kernel()
def advance(i: Array, q: Array, state: Array, model: Array, low: float, high: float, trace: Array) -> Progress:
    """Advance one filter until the samples run out or a threshold is reached.

    Parameters
    ----------
    i, q
        The in-phase and quadrature samples. An empty `q` means that the noise level is known.
    state
        PLUS, MINUS and OFFSET, which are updated in place.
    model
        GAIN, SNR and FLIP_PROB.
    low, high
        The thresholds log B and log A.
    trace
        Receives the log-likelihood ratio after each sample, unless it is empty.

    Returns
    -------
    tuple
        The number of samples used, the last log-likelihood ratio, and whether to stop.
    """
    angular = q.size > 0
    likelihoods = np.empty((2, _STRETCH))
    cosines = np.empty(_STRETCH)
    used = 0
    stop = False
    while used < i.size and not stop:
        x = _cosines(i[used : used + _STRETCH], q[used : used + _STRETCH], cosines)
        up = likelihoods[0, : x.size]
        down = likelihoods[1, : x.size]
        all_moderate = _likelihoods(x, model[GAIN], model[SNR], angular, up, down)
        if all_moderate and not trace.size:
            run = _run_one(up, down, (state[PLUS], state[MINUS], _LARGE, _SMALL), model[FLIP_PROB])
            if _keep_if_safe(run, state, low, high):
                used += x.size
                continue
        taken, stop = _sample_by_sample(x, likelihoods, state, model, angular, low, high, trace[used : used + x.size])
        used += taken
    return used, _llr(state), stop


# A bank. Its rule is here, and not in bank.py, because a kernel must not call one from another file.


@kernel()
def combine(paths: Array, log_weights: Array, summed: bool, low: float, high: float, trace: Array) -> Progress:
    """Apply the stopping rule of a `Bank` along its members' log-likelihood ratios.

    Parameters
    ----------
    paths
        The members' log-likelihood ratios, with a row for each member and a column for each sample.
    log_weights
        Logarithms of the members' weights, which sum to 1.
    summed
        Whether the bank's likelihood ratio is the sum of the weighted ones, or else the largest of them.
    low, high
        The bank stops when every member is at or below `low`, or when its own ratio reaches `high`.
    trace
        Receives the bank's log-likelihood ratio after each sample, unless it is empty.

    Returns
    -------
    tuple
        The number of samples used, the bank's last log-likelihood ratio, and whether to stop.
    """
    members, size = paths.shape
    mixture = 0.0
    for k in range(size):
        best = paths[0, k]
        for m in range(1, members):
            best = max(best, paths[m, k])
        # The mixture never exceeds the best member, so it is needed only once that is outside the thresholds.
        if trace.size or k == size - 1 or not low < best < high:
            total = 0.0
            for m in range(members):
                share = math.exp(log_weights[m] + paths[m, k] - best)
                total = total + share if summed else max(share, total)
            mixture = best + math.log(total)
            if trace.size:
                trace[k] = mixture
            if best <= low or not mixture < high:
                return k + 1, mixture, True
    return size, mixture, False


@kernel(inline="always")
def _first_eight(x: Array) -> tuple[float, ...]:
    """_LANES values as plain numbers, which the compiler knows that no write to an array can change."""
    return x[0], x[1], x[2], x[3], x[4], x[5], x[6], x[7]


@kernel(inner=True, fastmath={"nnan", "nsz"})
def _run_many(up: Array, down: Array, states: Array, models: Array, runs: Array) -> None:
    """`_run_one` for several filters of one SNR. Each one's `Run` goes into a column of `runs`.

    The fifth row of `runs` is working space. The length of the stretch must be a multiple of _LANES.
    """
    plus = runs[0]
    minus = runs[1]
    least = runs[2]
    most = runs[3]
    flip_probs = runs[4]
    lanes = (len(states) + _LANES - 1) // _LANES * _LANES
    for lane in range(lanes):
        m = min(lane, len(states) - 1)  # the last filter fills the spare lanes
        plus[lane] = states[m, PLUS]
        minus[lane] = states[m, MINUS]
        least[lane] = _LARGE
        most[lane] = _SMALL
        flip_probs[lane] = models[m, FLIP_PROB]
    for start in range(0, up.size, _LANES):
        ups = _first_eight(up[start:])
        downs = _first_eight(down[start:])
        # The compiler vectorises the loop over lanes, and unrolls the one inside it.
        for lane in range(lanes):
            run = (plus[lane], minus[lane], least[lane], most[lane])
            transitions = _transitions(flip_probs[lane])
            for k in range(_LANES):
                run = _step(run, ups[k], downs[k], transitions)
            plus[lane], minus[lane], least[lane], most[lane] = run


@kernel(inner=True)
def _ceilings(ratios: Array, log_weights: Array, high: float, out: Array) -> int:
    """Give each filter a level, such that the bank stays below `high` while every filter stays below its own.

    `high` itself would always do. But a filter of little weight may be far above it while the bank is not, so near a
    decision the room that is left is shared out instead. Returns the index of the filter with the highest ratio.
    """
    leader = 0
    for m in range(ratios.size):
        out[m] = high
        if ratios[m] > ratios[leader]:
            leader = m
    if ratios[leader] > high - 3:  # what counts as near affects only the speed
        total = 0.0  # the bank's likelihood ratio, over that at the threshold
        for m in range(ratios.size):
            total += math.exp(log_weights[m] + ratios[m] - high)
        # One half of the room goes to the filters in proportion to their ratios, and the other half to all alike.
        half_room = max(1 - 1e-9 - total, 0.0) / 2
        for m in range(ratios.size):
            own = math.exp(ratios[m] - high)
            even = math.exp(-log_weights[m]) / ratios.size
            out[m] += math.log(own + half_room * (own / total + even))
    return leader


@kernel(inner=True)
def _team_if_safe(x: Array, angular: bool, team: Team, low: float, high: float, likelihoods: Array) -> bool:
    """Take a team through a stretch, if the bank cannot have stopped in it. Otherwise change nothing.

    It cannot have stopped if every filter stayed below its ceiling, and the leader stayed above `low`.
    Returns whether the stretch was taken.
    """
    ratios, states, models, log_weights = team
    after = np.empty((ratios.size, STATE_SIZE))
    runs = np.empty((5, ratios.size + _LANES))
    ceilings = np.empty(ratios.size)
    leader = _ceilings(ratios, log_weights, high, ceilings)
    up = likelihoods[0, : x.size]
    down = likelihoods[1, : x.size]
    first = 0
    while first < ratios.size:
        # The filters from `first` up to `end` have the same SNR, and so the same likelihoods.
        end = first + 1
        while end < ratios.size and models[end, SNR] == models[first, SNR]:
            end += 1
        all_moderate = _likelihoods(x, models[first, GAIN], models[first, SNR], angular, up, down)
        together = all_moderate and x.size % _LANES == 0
        if together:
            _run_many(up, down, states[first:end], models[first:end], runs)
        for m in range(first, end):
            floor = low if m == leader else -math.inf
            lane = m - first
            for entry in range(STATE_SIZE):
                after[m, entry] = states[m, entry]
            if together:
                run = (runs[0, lane], runs[1, lane], runs[2, lane], runs[3, lane])
                if _keep_if_safe(run, after[m], floor, ceilings[m]):
                    continue
            no_trace = ceilings[:0]
            _, stop = _sample_by_sample(x, likelihoods, after[m], models[m], angular, floor, ceilings[m], no_trace)
            if stop:
                return False
        first = end
    for m in range(ratios.size):
        for entry in range(STATE_SIZE):
            states[m, entry] = after[m, entry]
        ratios[m] = _llr(after[m])
    return True


@kernel(inner=True)
def _team_sample_by_sample(
    x: Array, angular: bool, team: Team, low: float, high: float, likelihoods: Array, trace: Array
) -> Progress:
    """Follow every filter through every sample of a stretch, and leave the team where the bank stops."""
    ratios, states, models, log_weights = team
    paths = np.empty((ratios.size, x.size))
    copies = states.copy()
    up = likelihoods[0, : x.size]
    down = likelihoods[1, : x.size]
    for m in range(ratios.size):
        if m == 0 or models[m, SNR] != models[m - 1, SNR]:
            _likelihoods(x, models[m, GAIN], models[m, SNR], angular, up, down)
        paths[m] = math.nan  # what remains of a path after an overflow
        _sample_by_sample(x, likelihoods, copies[m], models[m], angular, -math.inf, math.inf, paths[m])
    used, llr, stop = combine(paths, log_weights, True, low, high, trace)
    _team_if_safe(x[:used], angular, team, -math.inf, math.inf, likelihoods)
    return used, llr, stop


@kernel()
def advance_team(i: Array, q: Array, team: Team, low: float, high: float, trace: Array) -> Progress:
    """Advance a `Bank` of filters until the samples run out or the bank stops.

    Parameters
    ----------
    i, q, low, high, trace
        As for `advance`.
    team
        The filters. Their ratios and states are updated in place.

    Returns
    -------
    tuple
        The number of samples used, the bank's last log-likelihood ratio, and whether to stop.
    """
    ratios, _, _, log_weights = team
    angular = q.size > 0
    likelihoods = np.empty((2, _STRETCH))
    cosines = np.empty(_STRETCH)
    used = 0
    short_until = 0  # a stretch in which the bank may stop is taken again in short ones, up to this sample
    while used < i.size:
        end = used + (_SHORT_STRETCH if used < short_until else _STRETCH)
        x = _cosines(i[used:end], q[used:end], cosines)
        if not trace.size and _team_if_safe(x, angular, team, low, high, likelihoods):
            used += x.size
        elif not trace.size and x.size > _SHORT_STRETCH:
            short_until = end
        else:
            taken, llr, stop = _team_sample_by_sample(x, angular, team, low, high, likelihoods, trace[used:end])
            used += taken
            if stop:
                return used, llr, True
    _, llr, _ = combine(ratios.reshape(-1, 1), log_weights, True, low, high, cosines[:0])
    return used, llr, False
