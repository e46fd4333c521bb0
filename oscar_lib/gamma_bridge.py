"""Trials of the energy and Fisher tests that leap over most samples.

A block's energy is drawn from its gamma law. If a threshold may have been crossed inside, the block
is halved, its energy shared out by a beta variate, and each half examined in turn.

"May have been" is judged on bounds for the running energy inside the block. It can only grow, and
it stays within ε = √(4K/m) times the block's energy of a straight line, except with probability
4 exp(-K) (docs/planning.md). With K = 42 and two channels that is below 5e-18 a block, so a trial
would need 2e8 blocks, not the usual thousands, to risk a missed crossing at 1e-9.
"""

import math

import numpy as np

from ._checks import Array
from ._jit import kernel

SAFETY = 42.0


@kernel(inline="always")
def _energy(rng: np.random.Generator, m: float) -> float:
    return rng.standard_normal() ** 2 if m == 1 else 2 * rng.standard_gamma(m / 2)


@kernel(inline="always")
def _fisher_rate(i: float, q: float, snr: float, toll: float) -> float:
    return toll - math.log1p(snr * q / (i + q))


@kernel(inline="always")
def _fisher_range(
    n: float, i: float, q: float, m: float, di: float, dq: float, wander: float, snr: float, toll: float
) -> tuple[float, float]:
    """Bounds on Λ within a block. Λ / n rises with i / q, which is monotone along a straight line."""
    ei, eq = wander * di, wander * dq
    if wander < 0.5 and ei < i and eq < q:
        least = min((i - ei) / (q + eq), (i + di - ei) / (q + dq + eq))
        most = max((i + ei) / (q - eq), (i + di + ei) / (q + dq - eq))
        down, up = _fisher_rate(least, 1.0, snr, toll), _fisher_rate(most, 1.0, snr, toll)
    else:
        down, up = _fisher_rate(i, q + dq, snr, toll), _fisher_rate(i + di, q, snr, toll)
    return (n + m) * min(down, 0.0), (n + m) * max(up, 0.0)


@kernel()
def trials(
    rng: np.random.Generator,
    count: int,
    fisher: bool,
    snr: float,
    true_snr: float,
    low: float,
    high: float,
    deadline: float,
    safety: float,
) -> Array:
    """Stopping time and final ratio of each trial, shape (2, count), at unit noise variance."""
    out = np.empty((2, count))
    pending = np.empty((128, 3))  # a stack of blocks drawn but not yet passed: length and two energies
    toll, gain = math.log1p(snr) / 2, snr / (2 * (1 + snr))
    step = toll if fisher else gain * (1 + true_snr)
    for trial in range(count):
        n = i = q = llr = 0.0
        depth, length = 0, 1.0
        while low < llr < high and n < deadline:
            if depth:
                depth -= 1
                m, di, dq = pending[depth, 0], pending[depth, 1], pending[depth, 2]
            else:
                # Any length is exact. This one, a power of two, seldom needs splitting.
                room = min(llr - low, high - llr) / step
                wanted = min(max(room / 1.5, room**2 / (8 * safety)), deadline - n, 2.0**50)
                wanted = min(wanted, max(room, n / 4)) if fisher else wanted
                while 2 * length <= wanted:
                    length *= 2
                while length > max(wanted, 1.0):
                    length /= 2
                m = length
                di, dq = (1 + true_snr) * _energy(rng, m), _energy(rng, m) if fisher else 0.0
            after = (n + m) * _fisher_rate(i + di, q + dq, snr, toll) if fisher else llr + gain * di - m * toll
            if m > 1:
                wander = math.sqrt(4 * safety / m)
                if fisher:
                    least, most = _fisher_range(n, i, q, m, di, dq, wander, snr, toll)
                else:
                    least = max(llr - m * toll, min(llr, after) - gain * di * wander)
                    most = min(llr + gain * di, max(llr, after) + gain * di * wander)
                if least <= low or most >= high:
                    share_i, share_q = rng.beta(m / 4, m / 4), rng.beta(m / 4, m / 4) if fisher else 0.0
                    pending[depth] = m / 2, di * (1 - share_i), dq * (1 - share_q)
                    pending[depth + 1] = m / 2, di * share_i, dq * share_q
                    depth += 2
                    continue
            n, i, q, llr = n + m, i + di, q + dq, after
        out[0, trial], out[1, trial] = n, llr
    return out
