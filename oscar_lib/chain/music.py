"""The MUSIC frequency estimator, which section 2.1.1 of the paper offers in place of the lock-in.

Short snapshots of a pure tone all lie in one plane, the signal subspace. MUSIC finds that plane from the snapshots'
covariance matrix, and then the frequency whose sine and cosine lie closest to it.
"""

import math
from itertools import pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike
from scipy.linalg import eigh

from .. import _checks as check
from .._checks import Array
from .stage import FrequencyStage

_MAX_ORDER = 128  # samples in a snapshot; a choice that limits the cost of the eigenvectors


def music_frequency(z: ArrayLike, rate: float, order: int | None = None) -> float:
    """The frequency, in Hz, of one real tone in white noise, from samples `z` at `rate` Hz with any constant offset.

    `order` is the length of a snapshot: by default a third of the samples, and at most 128.
    """
    z = check.all_finite("z", check.vector("z", z))
    order = min(z.size // 3, _MAX_ORDER) if order is None else check.count("order", order)
    if not 4 <= order <= z.size - 3 or np.ptp(z) == 0:
        raise ValueError(f"MUSIC needs varying samples and 4 <= order <= n - 3; got order {order}, n {z.size}")
    snapshots = sliding_window_view((z - z.mean()) / np.ptp(z), order)
    snapshots = snapshots - snapshots.mean(axis=0)
    signal = eigh(snapshots.T @ snapshots, subset_by_index=(order - 2, order - 1))[1]
    # The share of exp(iωk) that lies in the signal subspace is a cosine series in ω.
    # Find its peak on a grid, and refine that by Newton's method.
    series = sum(np.correlate(v, v, "full")[order - 1 :] for v in signal.T)
    lag = np.arange(order)
    grid = 16 * order
    omega = 2 * math.pi * (1 + int(np.fft.rfft(series, grid).real[1:-1].argmax())) / grid
    for _ in range(5):
        step = np.sum(series * lag * np.sin(lag * omega)) / np.sum(series * lag**2 * np.cos(lag * omega))
        omega -= np.clip(step, -math.pi / grid, math.pi / grid)
    return float(omega * check.positive("rate", rate) / (2 * math.pi))


def cramer_rao(n: int, rate: float, amplitude: float, noise_var: float) -> float:
    """The Cramér-Rao bound: the least standard deviation, in Hz, of an unbiased estimate of a tone's frequency.

    It is for `n` samples at `rate` Hz, over many cycles of that `amplitude`, in white noise of variance `noise_var`.
    """
    return rate / (2 * math.pi) * math.sqrt(24 * noise_var / (amplitude**2 * n * (n**2 - 1)))


class Music(FrequencyStage):
    """One MUSIC estimate from each block of `rate` / `out_rate` samples. Rates are in Hz; `carrier` must be None."""

    def __init__(self, rate: float, out_rate: float, carrier: float | None = None) -> None:
        super().__init__(rate, out_rate)
        if carrier is not None:
            raise ValueError("MUSIC finds the frequency afresh in every block and takes no carrier")
        if self.ratio < 12:
            raise ValueError(f"MUSIC needs rate / out_rate of at least 12, got {self.ratio:g}")

    def update(self, z: ArrayLike) -> Array:
        self._hold(z)
        edges = self._edges(0)
        out = np.array([music_frequency(self.held[a:b], self.rate) for a, b in pairwise(edges)])
        if np.any(np.minimum(out, self.rate / 2 - out) < self.out_rate):
            raise ValueError("MUSIC found no tone at least out_rate from zero and from half the rate: lower out_rate")
        self._release(out.size, int(edges[-1]))
        return out

    def response(self, fine: int) -> Array:
        """Each snapshot weighs the frequency by a parabola, as a least-squares fit does, and they are averaged."""
        width = max(round(fine * min(1 / 3, _MAX_ORDER / self.ratio)), 1)
        parabola = np.arange(1, width + 1) * np.arange(width, 0, -1.0)
        return np.convolve(parabola / parabola.sum(), np.full(fine - width + 1, 1 / (fine - width + 1)))
