"""The SNR estimate from the energies of the two channels (section 2.1.2 of the paper)."""

import math

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .. import laws
from .._checks import Array
from .._jit import kernel
from .stage import Stateful


class SnrEstimator(Stateful):
    """In-phase energy over noise energy, less 1. The noise is `noise_var`, or else the quadrature channel."""

    carried = ("n", "energies")

    def __init__(self, noise_var: float | None = None) -> None:
        self.noise_var = None if noise_var is None else check.positive("noise_var", noise_var)
        self.n = 0
        self.energies = np.zeros(2)

    def update(self, *channels: ArrayLike) -> None:
        """Add a chunk of the `channels`: in-phase samples and, without `noise_var`, as many quadrature samples."""
        data = [check.all_finite("x", check.vector("x", x), self.n) for x in channels]
        if len(data) != (1 if self.noise_var else 2) or data[0].size != data[-1].size:
            raise ValueError("give one channel with noise_var, or two of equal length without it")
        for k, x in enumerate(data):
            self.energies[k] = _add_energy(self.energies[k], x)
        self.n += data[0].size

    def estimate(self, level: float = 0.95) -> tuple[float, float, float]:
        """The linear SNR, and the two ends of its confidence interval at `level`. Each may be negative.

        The interval is exact for Gaussian samples, if their number was fixed beforehand.
        """
        noise = self.n * self.noise_var if self.noise_var else self.energies[1]
        if noise == 0:
            raise ValueError("the SNR cannot be estimated before any noise has been seen")
        ratio = float(self.energies[0] / noise)
        tail = (1 - check.probability("level", level)) / 2
        quantile = laws.log_energy_quantile if self.noise_var else laws.log_ratio_quantile
        low, high = (ratio * math.exp(-quantile(self.n, tail, upper)) - 1 for upper in (True, False))
        return ratio - 1, low, high


@kernel()
def _add_energy(total: float, x: Array) -> float:
    for value in x:  # in order, so that the sum does not depend on the chunks
        total += value * value
    return total
