"""The forward filter of a two-state spin, for one `Telegraph` or several side by side.

A filter's state is (plus, minus, offset): the joint weights of the data and each spin state, over exp(offset).
Its model is (gain, snr, flip_prob), the gain being what turns a sample into w below.
Every path through this file does the same arithmetic on it, so the result does not depend on which one ran.
"""

import math

import numpy as np

from oscar_lib._checks import Array
from oscar_lib._jit import kernel
from oscar_lib.stats.base import Progress

STRETCH = 512  # samples that are weighed together
_GLANCE = 64  # the same, where a team is near a decision
_LANES = 8  # filters that one vector instruction advances, and the samples by which they do so at a time
_RAREST = 1e-200  # stands for a probability of 0, and keeps both spin states representable
_SMALL, _LARGE = 1e-90, 1e90  # beyond these the weights are rescaled
# A sample weighs the two spin states by g(w) and g(-w), where w is the sample, or the cosine of the
# pair's angle, times √snr. For a sample g(w) = exp(w). For an angle g(w) = E exp(wR), R being the
# length of a standard normal pair. These are their Taylor coefficients, and where they are exact.
_SAMPLE_SERIES, _SAMPLE_RANGE = tuple(1 / math.factorial(k) for k in range(18)), 0.9
_ANGLE_SERIES, _ANGLE_RANGE = tuple(2 ** (k / 2) * math.gamma(1 + k / 2) * _SAMPLE_SERIES[k] for k in range(18)), 0.33
_FAINT, _FAINT_RANGE = 0.0125, 0.48  # up to this SNR four terms fewer will do

Run = tuple[float, float, float, float]  # plus, minus, and the least and the most that their sum has been
Team = tuple[Array, Array, Array, Array]  # a row for each filter: ratio, state, model, and log of its weight


@kernel(inline="always")
def _odds(flip_prob: float) -> tuple[float, float]:
    return max(1 - flip_prob, _RAREST), max(flip_prob, _RAREST)


@kernel(inline="always")
def _step(run: Run, up: float, down: float, odds: tuple[float, float]) -> Run:
    """Weigh both states by a sample, and let the spin flip. The brackets need not wait for the sample before."""
    (plus, minus, least, most), (stay, flip) = run, odds
    plus, minus = (stay * up) * plus + (flip * down) * minus, (flip * up) * plus + (stay * down) * minus
    return plus, minus, min(least, plus + minus), max(most, plus + minus)


@kernel(inner=True)
def _exact_weights(w: float, angular: bool) -> tuple[float, float, float]:
    """g(w) and g(-w) at any w, and the log of a factor taken out of both."""
    size = abs(w)
    if angular:  # g(w) = 1 + √(2π) w exp(w²/2) Φ(w)
        against = max(0.0, math.exp(-w * w / 2) - math.sqrt(math.pi / 2) * size * math.erfc(size / math.sqrt(2)))
        along, shift = against + math.sqrt(2 * math.pi) * size, w * w / 2
    else:
        along, against, shift = 1.0, math.exp(-2 * size), size
    return (along, against, shift) if w > 0 else (against, along, shift)


@kernel(inner=True)
def _cosines(i: Array, q: Array, out: Array) -> Array:
    """What the filter sees: each pair's cosine, or without `q` the samples themselves."""
    if not q.size:
        return i
    extremes = 0
    for k in range(i.size):
        square = i[k] * i[k] + q[k] * q[k]
        out[k] = i[k] / math.sqrt(square)
        extremes += (square < 1e-280) | (square > 1e280)
    for k in range(i.size if extremes else 0):
        if not 1e-280 <= i[k] * i[k] + q[k] * q[k] <= 1e280:
            out[k] = i[k] / math.hypot(i[k], q[k]) if i[k] else 0.0
    return out[: i.size]


@kernel(inline="always")
def _is_tame(w: float, snr: float) -> bool:
    """Whether the weights can be held as they are, with no factor taken out."""
    return abs(w) < 30 and snr <= 20


@kernel(inline="always")
def _series(x: Array, gain: float, c: tuple, terms: int, decay: float, reach: float, up: Array, down: Array) -> bool:
    beyond = 0
    for k in range(x.size):
        w = gain * x[k]
        v = w * w
        even, odd = c[terms - 2] * decay, c[terms - 1] * decay
        for j in range(terms - 4, -1, -2):  # unrolled, with the products moved out of the outer loop
            even, odd = c[j] * decay + v * even, c[j + 1] * decay + v * odd
        up[k], down[k], beyond = even + w * odd, even - w * odd, beyond + (abs(w) >= reach)
    return beyond == 0


@kernel(inner=True, fastmath={"contract"})
def _weigh(x: Array, gain: float, snr: float, angular: bool, up: Array, down: Array) -> bool:
    """Fill in g(±w) exp(-snr / 2), by the series in a loop that is vectorised. Returns whether all are tame."""
    c, decay, tame = _ANGLE_SERIES if angular else _SAMPLE_SERIES, math.exp(-snr / 2), snr <= 20
    if snr <= _FAINT:
        reach, done = _FAINT_RANGE, _series(x, gain, c, 14, decay, _FAINT_RANGE, up, down)
    else:
        reach = _ANGLE_RANGE if angular else _SAMPLE_RANGE
        done = _series(x, gain, c, 18, decay, reach, up, down)
    for k in range(0 if done else x.size):
        w = gain * x[k]
        if not _is_tame(w, snr):
            tame = False
        elif abs(w) >= reach:
            along, against, shift = _exact_weights(w, angular)
            factor = math.exp(shift - snr / 2)
            up[k], down[k] = along * factor, against * factor
    return tame


@kernel(inline="always")
def _band(offset: float, low: float, high: float) -> tuple[float, float]:
    """While the total weight stays inside this, no threshold is near and no logarithm is needed."""
    return max(_SMALL, math.exp(low - offset) * (1 + 1e-6)), min(_LARGE, math.exp(high - offset) * (1 - 1e-6))


@kernel(inner=True)
def _carefully(
    x: Array, weights: Array, state: Array, model: Array, angular: bool, low: float, high: float, trace: Array
) -> tuple[int, bool]:
    """One stretch, looking at every sample. Returns the samples used, and whether to stop."""
    gain, snr, odds = model[0], model[1], _odds(model[2])
    plus, minus, offset = state[0], state[1], state[2]
    (least, most), used, stop = _band(offset, low, high), 0, False
    while used < x.size and not stop:
        up, down, before = weights[0, used], weights[1, used], offset
        if not _is_tame(gain * x[used], snr):
            up, down, shift = _exact_weights(gain * x[used], angular)
            offset += shift - snr / 2
        plus, minus, _, total = _step((plus, minus, 0.0, 0.0), up, down, odds)
        if not _SMALL < total < _LARGE:
            plus, minus, offset = plus / total, minus / total, offset + math.log(total)
        if trace.size or offset != before or not least < total < most:
            llr = offset + math.log(plus + minus)
            stop = not low < llr < high
            if trace.size:
                trace[used] = llr
            elif offset != before:
                least, most = _band(offset, low, high)
        used += 1
    state[0], state[1], state[2] = plus, minus, offset
    return used, stop


@kernel(inner=True, fastmath={"nnan", "nsz"})
def _alone(up: Array, down: Array, run: Run, flip_prob: float) -> Run:
    odds = _odds(flip_prob)
    for k in range(up.size):
        run = _step(run, up[k], down[k], odds)
    return run


@kernel(inline="always")
def _eight(x: Array) -> tuple[float, ...]:
    """As plain numbers, which the compiler knows no write can change."""
    return x[0], x[1], x[2], x[3], x[4], x[5], x[6], x[7]


@kernel(inner=True, fastmath={"nnan", "nsz"})
def _as_a_team(up: Array, down: Array, states: Array, models: Array, runs: Array) -> None:
    """Filters of one SNR, into a column of `runs` each. The last loop is unrolled, and the one around it vectorised."""
    plus, minus, least, most, flip_probs = runs[0], runs[1], runs[2], runs[3], runs[4]
    lanes = (len(states) + _LANES - 1) // _LANES * _LANES
    for lane in range(lanes):
        m = min(lane, len(states) - 1)  # the last filter fills the spare lanes
        plus[lane], minus[lane], flip_probs[lane] = states[m, 0], states[m, 1], models[m, 2]
        least[lane], most[lane] = _LARGE, _SMALL
    for start in range(0, up.size, _LANES):
        ups, downs = _eight(up[start:]), _eight(down[start:])
        for m in range(lanes):
            run, odds = (plus[m], minus[m], least[m], most[m]), _odds(flip_probs[m])
            for k in range(_LANES):
                run = _step(run, ups[k], downs[k], odds)
            plus[m], minus[m], least[m], most[m] = run


@kernel(inline="always")
def _accept(run: Run, state: Array, low: float, high: float) -> bool:
    """Take the outcome of a run that looked at no sample, if nothing happened during it."""
    least, most = _band(state[2], low, high)
    quiet = least < run[2] and run[3] < most and run[0] + run[1] < most  # the last is false after an overflow
    if quiet:
        state[0], state[1] = run[0], run[1]
    return quiet


@kernel(inline="always")
def _ratio(state: Array) -> float:
    return state[2] + math.log(state[0] + state[1])


@kernel()
def advance(i: Array, q: Array, state: Array, model: Array, low: float, high: float, trace: Array) -> Progress:
    """One filter, as `Statistic.advance`. An empty `q` means that the noise level is known."""
    weights, spare, used, stop = np.empty((2, STRETCH)), np.empty(STRETCH), 0, False
    while used < i.size and not stop:
        x = _cosines(i[used : used + STRETCH], q[used : used + STRETCH], spare)
        up, down = weights[0, : x.size], weights[1, : x.size]
        plain = _weigh(x, model[0], model[1], q.size > 0, up, down) and not trace.size
        if plain and _accept(_alone(up, down, (state[0], state[1], _LARGE, _SMALL), model[2]), state, low, high):
            used += x.size
        else:
            taken, stop = _carefully(x, weights, state, model, q.size > 0, low, high, trace[used : used + x.size])
            used += taken
    return used, _ratio(state), stop


@kernel(inner=True)
def _ceilings(ratios: Array, log_shares: Array, high: float, out: Array) -> int:
    """Levels that keep the ratios' weighted mean below `high`, while each stays below its own. Returns the leader."""
    leader, total = 0, 0.0
    for m in range(ratios.size):
        leader, out[m] = m if ratios[m] > ratios[leader] else leader, high
    if ratios[leader] > high - 3:
        for m in range(ratios.size):
            total += math.exp(log_shares[m] + ratios[m] - high)
        spare = max(1 - 1e-9 - total, 0.0) / 2  # one half goes to the strong, the other to all alike
        for m in range(ratios.size):
            own, even = math.exp(ratios[m] - high), math.exp(-log_shares[m]) / ratios.size
            out[m] += math.log(own + spare * (own / total + even))
    return leader


@kernel(inner=True)
def _pass_quietly(x: Array, angular: bool, team: Team, low: float, high: float, weights: Array) -> bool:
    """Take a stretch if all through it the ratios' mean stays below `high`, and one above `low`."""
    (ratios, states, models, log_shares), first = team, 0
    after, runs, ceilings = np.empty((ratios.size, 3)), np.empty((5, ratios.size + _LANES)), np.empty(ratios.size)
    up, down, leader = weights[0, : x.size], weights[1, : x.size], _ceilings(ratios, log_shares, high, ceilings)
    while first < ratios.size:
        end = first + 1
        while end < ratios.size and models[end, 1] == models[first, 1]:
            end += 1
        plain = _weigh(x, models[first, 0], models[first, 1], angular, up, down) and x.size % _LANES == 0
        if plain:
            _as_a_team(up, down, states[first:end], models[first:end], runs)
        for m in range(first, end):
            floor, k = low if m == leader else -math.inf, m - first
            after[m, 0], after[m, 1], after[m, 2] = states[m, 0], states[m, 1], states[m, 2]
            if plain and _accept((runs[0, k], runs[1, k], runs[2, k], runs[3, k]), after[m], floor, ceilings[m]):
                continue
            if _carefully(x, weights, after[m], models[m], angular, floor, ceilings[m], ceilings[:0])[1]:
                return False
        first = end
    for m in range(ratios.size):
        states[m, 0], states[m, 1], states[m, 2], ratios[m] = after[m, 0], after[m, 1], after[m, 2], _ratio(after[m])
    return True


@kernel()
def combine(paths: Array, log_weights: Array, summed: bool, low: float, high: float, trace: Array) -> Progress:
    """The rule of a `Bank`, along its members' ratios, a row each."""
    members, size = paths.shape
    mixture = 0.0
    for k in range(size):
        best = paths[0, k]
        for m in range(1, members):
            best = max(best, paths[m, k])
        # The mixture never exceeds the best member, so it is needed only once that is outside.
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


@kernel(inner=True)
def _look(x: Array, angular: bool, team: Team, low: float, high: float, weights: Array, trace: Array) -> Progress:
    """Follow every filter through every sample of a stretch, and leave it where the test stops."""
    ratios, states, models, log_shares = team
    paths, after = np.empty((ratios.size, x.size)), states.copy()
    for m in range(ratios.size):
        if m == 0 or models[m, 1] != models[m - 1, 1]:
            _weigh(x, models[m, 0], models[m, 1], angular, weights[0, : x.size], weights[1, : x.size])
        paths[m] = math.nan  # what is left after an overflow
        _carefully(x, weights, after[m], models[m], angular, -math.inf, math.inf, paths[m])
    used, llr, stop = combine(paths, log_shares, True, low, high, trace)
    _pass_quietly(x[:used], angular, team, -math.inf, math.inf, weights)
    return used, llr, stop


@kernel()
def advance_team(i: Array, q: Array, team: Team, low: float, high: float, trace: Array) -> Progress:
    """A `Bank` of filters, as `Statistic.advance`."""
    weights, spare, used, wary_until = np.empty((2, STRETCH)), np.empty(STRETCH), 0, 0
    while used < i.size:
        end = used + (_GLANCE if used < wary_until else STRETCH)
        x = _cosines(i[used:end], q[used:end], spare)
        if not trace.size and _pass_quietly(x, q.size > 0, team, low, high, weights):
            used += x.size
        elif not trace.size and x.size > _GLANCE:
            wary_until = end
        else:
            taken, llr, stop = _look(x, q.size > 0, team, low, high, weights, trace[used:end])
            used += taken
            if stop:
                return used, llr, True
    return used, combine(team[0].reshape(-1, 1), team[3], True, low, high, spare[:0])[1], False
