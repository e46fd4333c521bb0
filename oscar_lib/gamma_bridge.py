"""Fast trials of the energy and Fisher tests, which draw the energy of a whole block of samples at once.

This is not in the paper. It gives trials of the same distribution as the plain loop in `simulation.run_trials`.

The energy of m Gaussian samples is one gamma variate. If Λ may have reached a threshold inside the block, the block
is halved. Given the total, the first half's share of the energy is Beta(m/4, m/4), and each half is examined in turn.

"May have" is judged from bounds on the running energy inside the block. It can only grow, and it stays within
√(4K/m) times the block's energy of a straight line, except with probability 4 exp(-K). docs/method.md derives that.
"""

import math

import numpy as np

from ._checks import Array
from ._jit import kernel

#: K, derived from the risk that we accept. For two channels a block breaks its bounds with a probability below 5e-18,
#: so a trial would need 2e8 blocks, and not the usual thousands, to miss a crossing with a probability of 1e-9.
SAFETY = 42.0


@kernel(inline="always")
def _chi_square(rng: np.random.Generator, m: float) -> float:
    return rng.standard_normal() ** 2 if m == 1 else 2 * rng.standard_gamma(m / 2)


@kernel(inline="always")
def _fisher_per_pair(i: float, q: float, snr: float, shift: float) -> float:
    """`Fisher`'s Λ / n for the energies i and q."""
    return shift - math.log1p(snr * q / (i + q))


@kernel(inline="always")
def _fisher_range(
    i: float, q: float, di: float, dq: float, margin: float, snr: float, shift: float
) -> tuple[float, float]:
    """Bounds on Λ / n within a block. It rises with i / q, which is monotone along a straight line."""
    margin_i = margin * di
    margin_q = margin * dq
    if margin < 0.5 and margin_i < i and margin_q < q:
        least = min((i - margin_i) / (q + margin_q), (i + di - margin_i) / (q + dq + margin_q))
        most = max((i + margin_i) / (q - margin_q), (i + di + margin_i) / (q + dq - margin_q))
        return _fisher_per_pair(least, 1.0, snr, shift), _fisher_per_pair(most, 1.0, snr, shift)
    # The block is too short for a useful margin. At worst, one channel gets all its energy before the other gets any.
    return _fisher_per_pair(i, q + dq, snr, shift), _fisher_per_pair(i + di, q, snr, shift)


@kernel(inline="always")
def _block_length(previous: float, room: float, longest: float, safety: float) -> float:
    """A power of two that seldom needs halving, for a threshold `room` steps away. Any length would be exact."""
    wanted = min(max(room / 1.5, room**2 / (8 * safety)), longest, 2.0**50)  # the factors only affect speed
    length = previous
    while 2 * length <= wanted:
        length *= 2
    while length > max(wanted, 1.0):
        length /= 2
    return length


@kernel()
def trials(
    rng: np.random.Generator,
    count: int,
    fisher: bool,
    snr: float,
    true_snr: float,
    log_b: float,
    log_a: float,
    deadline: float,
    safety: float,
) -> Array:
    """The lengths and the last Λ of `count` trials of `Energy`, or of `Fisher`, with shape (2, count).

    After n samples the channels' energies are i and q, in units of the noise variance. A block of m adds di and dq.
    """
    out = np.empty((2, count))
    pending = np.empty((128, 3))  # a stack of the blocks that are drawn but not yet passed, each as (m, di, dq)
    scale = snr / (2 * (1 + snr))  # each sample adds scale · x² - shift to Energy's Λ
    shift = math.log1p(snr) / 2
    step = shift if fisher else scale * (1 + true_snr)  # about how far one sample moves Λ
    for trial in range(count):
        n = i = q = llr = 0.0
        depth = 0
        length = 1.0
        while log_b < llr < log_a and n < deadline:
            # Take the next block from the stack, or else draw a new one.
            if depth:
                depth -= 1
                m, di, dq = pending[depth, 0], pending[depth, 1], pending[depth, 2]
            else:
                room = min(llr - log_b, log_a - llr) / step
                longest = deadline - n
                if fisher:  # its bounds are loose for a block that is long beside the record so far
                    longest = min(longest, max(room, n / 4))
                m = length = _block_length(length, room, longest, safety)
                di = (1 + true_snr) * _chi_square(rng, m)
                dq = _chi_square(rng, m) if fisher else 0.0
            after = (n + m) * _fisher_per_pair(i + di, q + dq, snr, shift) if fisher else llr + scale * di - m * shift
            # Halve the block if Λ may have reached a threshold inside it.
            if m > 1:
                margin = math.sqrt(4 * safety / m)
                if fisher:
                    down, up = _fisher_range(i, q, di, dq, margin, snr, shift)
                    lowest = (n + m) * min(down, 0.0)
                    highest = (n + m) * max(up, 0.0)
                else:
                    lowest = max(llr - m * shift, min(llr, after) - scale * di * margin)
                    highest = min(llr + scale * di, max(llr, after) + scale * di * margin)
                if lowest <= log_b or highest >= log_a:
                    share_i = rng.beta(m / 4, m / 4)
                    share_q = rng.beta(m / 4, m / 4) if fisher else 0.0
                    pending[depth] = m / 2, di * (1 - share_i), dq * (1 - share_q)
                    pending[depth + 1] = m / 2, di * share_i, dq * share_q
                    depth += 2
                    continue
            n += m
            i += di
            q += dq
            llr = after
        out[0, trial] = n
        out[1, trial] = llr
    return out
