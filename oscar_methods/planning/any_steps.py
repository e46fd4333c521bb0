"""The performance of `Independent` without simulation, from the distribution of its steps.

If the steps vary smoothly, the ratio is put on a grid, where it is a Markov chain. If they have a few sizes, as those
of counts do, it matters exactly where the ratio lands beside a threshold. Each value that it can take is then followed.
"""

import math

import numpy as np
from scipy.linalg import toeplitz

from oscar_lib._checks import Array
from oscar_lib._jit import kernel
from oscar_lib.sprt import SPRT
from oscar_lib.stats.independent import TIE
from oscar_lib.theory.steps import Steps

from .absorbing import AbsorbingChain
from .results import Performance

_LENGTH_ERROR = 0.005  # what is promised, as a share of the mean length
_P_ERROR = 0.001  # and in a probability
_ACCURACY = f"within {_LENGTH_ERROR:.1%} in length and {_P_ERROR} in probability"
# The limits on the work are chosen so that an answer takes about a second at the most.
_CELLS = (250, 500, 1000, 2000)  # of the grids that are tried; a deadline takes too long on the last
_MOST_MOVES = 200_000_000  # of one value by one step
_MOST_SAMPLES = 1 << 22
_BINS = 1 << 13  # between the thresholds. Values within one bin are followed as one, at their mean


def evaluate(test: SPRT, steps: Steps) -> Performance | None:
    """What `test` does if its ratio takes those `steps`, or None if that cannot be computed as well as promised."""
    width = test.log_a - test.log_b
    if width >= 1e30:  # a threshold is infinite
        return None
    # Longer steps than the width all end the test. Sizes that differ only by rounding are one size.
    sizes, which = np.unique(steps.sizes.clip(-width, width).round(13), return_inverse=True)
    steps = Steps(sizes, np.bincount(which, steps.weights).astype(float))
    # On a lattice, the mean length can differ by the spacing over the nearer threshold from what a grid makes of it.
    fine = _LENGTH_ERROR * min(-test.log_b, test.log_a)
    if _grain(steps, width) > fine:
        found = _value_by_value(test, steps)
        if found or np.abs(sizes[sizes != 0]).min() > fine:  # no lattice is coarser than its shortest step
            return found
    return _on_grids(test, steps)


def _grain(steps: Steps, width: float) -> float:
    """The usual gap between neighbouring sizes, among the `steps` that are shorter than the `width`."""
    short = np.abs(steps.sizes) < 0.999 * width
    if short.sum() < 2:
        return math.inf
    below = np.cumsum(steps.weights[short])
    return float(np.average(np.diff(steps.sizes[short]), weights=np.minimum(below, below[-1] - below)[:-1] + 1e-300))


def _on_grids(test: SPRT, steps: Steps) -> Performance | None:
    """Halve the cells until the answers change by half of what is promised. That change is about their error."""
    chains = [_chain(test, steps, _CELLS[0])]
    for cells in _CELLS[1 : -1 if test.max_samples else None]:
        chains.append(_chain(test, steps, cells))
        p_accept_h0, p_accept_h1, asn = chains[-1].answers.clip(0, [1, 1, math.inf]).tolist()
        _, p_error, asn_error = np.abs(chains[-1].answers - chains[-2].answers).tolist()
        if 2 * asn_error < _LENGTH_ERROR * asn and 2 * p_error < _P_ERROR:
            method = f"integral equation on a grid, {_ACCURACY}"
            survival = chains[1].survival  # quantiles need many products of its matrix
            return Performance(
                p_accept_h0, p_accept_h1, asn, method, asn_error, p_error, survival, test.max_samples, "integral"
            )
    return None


def _chain(test: SPRT, steps: Steps, cells: int) -> AbsorbingChain:
    """The ratio, if it could only be at the centres of that many `cells` between the thresholds."""
    spacing = (test.log_a - test.log_b) / cells
    reach = cells + 1  # entry `reach` + k of a move is the probability of going up by k cells
    moves = steps.on_grid(spacing, reach)
    moves[reach] = 0
    moves[reach] = -moves.sum()
    first = Steps(steps.sizes - test.log_b - spacing / 2, steps.weights).on_grid(spacing, reach)  # from the lowest cell
    cell = np.arange(cells)
    return AbsorbingChain(
        generator=toeplitz(moves[reach - cell], moves[reach + cell]),
        exits=[np.cumsum(moves)[reach - cell - 1], np.cumsum(moves[::-1])[cell + 1]],
        first_step=first[reach + cell],
        at_once=[first[:reach].sum(), first[reach + cells :].sum()],
        one=np.ones(cells),
        above=(cell >= cells / 2).astype(float),
        deadline=test.max_samples,
    )


def _value_by_value(test: SPRT, steps: Steps) -> Performance | None:
    likely = steps.weights > 1e-15
    limits = test.log_b + TIE, test.midpoint + TIE, test.log_a - TIE
    ends, running = _follow(steps.sizes[likely], steps.weights[likely], *limits, test.max_samples or -1)
    if not running.size:
        return None

    def survival(n: int) -> float:
        return float(running[n]) if n < running.size else 0.0

    p_accept_h0, p_accept_h1 = (ends / ends.sum()).tolist()
    asn = float(running.sum())
    left = float(running[-1])
    method = f"enumeration of the ratio's values, {_ACCURACY}"
    return Performance(
        p_accept_h0, p_accept_h1, asn, method, left * running.size, left, survival, test.max_samples, "enumeration"
    )


@kernel()
def _follow(sizes: Array, weights: Array, low: float, middle: float, high: float, deadline: int) -> tuple[Array, Array]:
    """The probability of each decision, and that of running on after 0, 1, 2… samples; empty if it is too much work."""
    ends = np.zeros(2)
    running = np.empty(_MOST_SAMPLES)
    running[0] = 1.0
    values = np.zeros(_BINS + 1)  # the first `count` are those that the ratio can have now
    chances = np.ones(_BINS + 1)
    count = 1
    bins = np.zeros((_BINS + 1, 2))  # the probability that arrives in each, and that times the value
    filled = np.empty(_BINS + 1, np.int64)
    per_unit = _BINS / (high - low)
    moves = 0
    for n in range(1, _MOST_SAMPLES):
        moves += count * sizes.size
        if moves > _MOST_MOVES:
            break
        arrived = 0
        for k in range(count):
            for j in range(sizes.size):
                value = values[k] + sizes[j]
                chance = chances[k] * weights[j]
                if n == deadline or not low < value < high:
                    ends[int(value > middle)] += chance
                elif chance > 1e-30:
                    index = int((value - low) * per_unit)
                    if bins[index, 0] == 0:
                        filled[arrived] = index
                        arrived += 1
                    bins[index, 0] += chance
                    bins[index, 1] += chance * value
        count = arrived
        running[n] = 0.0
        for k in range(count):
            index = filled[k]
            chances[k] = bins[index, 0]
            values[k] = bins[index, 1] / chances[k]
            running[n] += chances[k]
            bins[index, 0] = bins[index, 1] = 0.0
        if running[n] < 1e-3 * min(max(min(ends[0], ends[1]), 1e-9), 0.01):  # it can hardly change the rarer decision
            return ends, running[: n + 1].copy()
    return ends, running[:0].copy()
