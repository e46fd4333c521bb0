"""Running totals of one channel, from which `diagnostics` checks the noise."""

import math

import numpy as np

from oscar_lib._checks import Array
from oscar_lib._jit import kernel
from oscar_lib.chain.stage import Stateful

HEAD = 1024  # samples that are kept from the start
LAGS = 4  # at which the correlation is measured
SPANS = 16, 256  # samples that are summed to show drift

# The entries of `Monitor.sums`. Those after them hold the products at each lag, from 1.
_TOTAL, _SQUARES = 0, 1
# The entries of `Monitor.spans`: for each of `SPANS`, the sum of the open span, and of the squared sums of whole ones.
_OPEN_SHORT, _SHORT_SQUARES, _OPEN_LONG, _LONG_SQUARES = range(4)
# The entries of `Monitor.ends`: each extreme value, how often it came, and its first sample's number.
_TOP, _TOP_COUNT, _TOP_AT, _BOTTOM, _BOTTOM_COUNT, _BOTTOM_AT = range(6)


@kernel()
def _accumulate(x: Array, before: int, origin: float, sums: Array, recent: Array, spans: Array, ends: Array) -> None:
    """Add samples strictly in order, so that the totals do not depend on the chunks."""
    total, squares, lag1, lag2, lag3, lag4 = sums
    back1, back2, back3, back4 = recent
    short = spans[_OPEN_SHORT]
    long = spans[_OPEN_LONG]
    top = ends[_TOP]
    bottom = ends[_BOTTOM]
    for k in range(x.size):
        n = before + k + 1
        value = x[k] - origin
        total += value
        squares += value * value
        lag1 += value * back1
        lag2 += value * back2
        lag3 += value * back3
        lag4 += value * back4
        back1, back2, back3, back4 = value, back1, back2, back3
        short += value
        if n % SPANS[0] == 0:
            spans[_SHORT_SQUARES] += short * short
            long += short
            short = 0.0
            if n % SPANS[1] == 0:
                spans[_LONG_SQUARES] += long * long
                long = 0.0
        if bottom < value < top:
            continue
        if value > top:
            top = value
            ends[_TOP_COUNT] = 0
            ends[_TOP_AT] = n
        if value < bottom:
            bottom = value
            ends[_BOTTOM_COUNT] = 0
            ends[_BOTTOM_AT] = n
        if value == top:
            ends[_TOP_COUNT] += 1
        if value == bottom:
            ends[_BOTTOM_COUNT] += 1
    sums[:] = total, squares, lag1, lag2, lag3, lag4
    recent[:] = back1, back2, back3, back4
    spans[_OPEN_SHORT] = short
    spans[_OPEN_LONG] = long
    ends[_TOP] = top
    ends[_BOTTOM] = bottom


class Monitor(Stateful):
    """Running totals of one channel. They are kept about its first value, so that an offset costs no digits."""

    carried = ("n", "head", "sums", "recent", "spans", "ends")

    def __init__(self) -> None:
        self.n = 0
        self.head = np.empty(0)  #: the first `HEAD` samples
        self.sums = np.zeros(2 + LAGS)
        self.recent = np.zeros(LAGS)  #: the last samples, newest first
        self.spans = np.zeros(4)
        self.ends = np.zeros(6)
        self.ends[[_TOP_AT, _BOTTOM_AT]] = 1

    def update(self, x: Array) -> None:
        """Take the next samples."""
        if x.size:
            self.head = np.r_[self.head, x[: HEAD - self.head.size]]
            _accumulate(x, self.n, self.head[0], self.sums, self.recent, self.spans, self.ends)
            self.n += x.size
            if not math.isfinite(self.sums[_SQUARES]):
                raise ValueError(f"values too large to square, by sample {self.n:,}")

    @property
    def mean(self) -> float:
        return float(self.head[0] + self.sums[_TOTAL] / self.n)

    @property
    def variance(self) -> float:
        return max(float(self.sums[_SQUARES] - self.sums[_TOTAL] ** 2 / self.n) / max(self.n - 1, 1), 0.0)

    def correlation(self, lag: int) -> float:
        """The sample autocorrelation at a `lag` from 1 to `LAGS`."""
        centre = self.sums[_TOTAL] / self.n
        unpaired = (self.head[:lag] - self.head[0]).sum() + self.recent[:lag].sum()
        products = self.sums[_SQUARES + lag] - centre * (2 * self.sums[_TOTAL] - unpaired) + (self.n - lag) * centre**2
        return float(products / ((self.n - 1) * self.variance))

    def wander(self, k: int) -> tuple[int, float]:
        """The number of whole spans of `SPANS[k]` samples, and their sums' variance over that of white noise."""
        whole = self.n // SPANS[k]
        total = self.sums[_TOTAL] - self.spans[_OPEN_SHORT]
        squares = self.spans[_SHORT_SQUARES]
        if k:
            total -= self.spans[_OPEN_LONG]
            squares = self.spans[_LONG_SQUARES]
        spread = (squares - total**2 / max(whole, 1)) / max(whole - 1, 1)
        return whole, float(spread / (SPANS[k] * self.variance))

    def farthest(self) -> tuple[float, int]:
        """The largest distance of any sample from the mean, and that sample's number."""
        centre = self.sums[_TOTAL] / self.n
        above = self.ends[_TOP] - centre, self.ends[_TOP_AT]
        below = centre - self.ends[_BOTTOM], self.ends[_BOTTOM_AT]
        distance, at = max(above, below)
        return float(distance), int(at)

    def commoner_extreme(self) -> tuple[int, float]:
        """Of the highest and the lowest value, how often the commoner one came, and that value."""
        count, value = max((self.ends[_TOP_COUNT], self.ends[_TOP]), (self.ends[_BOTTOM_COUNT], self.ends[_BOTTOM]))
        return int(count), float(value + self.head[0])
