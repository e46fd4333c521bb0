"""The test that the paper's Figure 6 really describes (section 3.4). It takes twice as long as `Fisher`.

The figure puts the mean of Λ after one pair into Wald's formula. That is right for a sum of independent one-pair
ratios, which is this statistic, and not for the ratio of the running energies that the paper defines.
"""

import math
from dataclasses import dataclass

import numpy as np

from .._checks import Array
from .base import Data, Progress, Statistic, design_snr, settle
from .fisher import Fisher


@dataclass(frozen=True)
class Pairwise(Statistic):
    """The sum of `Fisher`'s Λ for each pair taken alone, designed for the linear ratio `snr`."""

    snr: float

    def __post_init__(self) -> None:
        settle(self, snr=design_snr(self.snr))

    @property
    def known_noise(self) -> None:
        return None

    @property
    def is_exact(self) -> bool:
        """For the ratios within each pair, which are all that it looks at."""
        return True

    def initial_state(self) -> Array:
        return np.zeros(1)  # Λ itself

    def advance(self, state: Array, data: Data, log_b: float, log_a: float, trace: Array) -> Progress:
        i, q = data
        total = i**2 + q**2
        quadrature_share = np.divide(q**2, total, out=np.full(total.size, 0.5), where=total > 0)
        steps = math.log1p(self.snr) / 2 - np.log1p(self.snr * quadrature_share)
        path = np.cumsum(np.r_[state, steps])[1:]
        outside = np.flatnonzero((path <= log_b) | (path >= log_a))
        used = int(outside[0]) + 1 if outside.size else path.size
        if trace.size:
            trace[:used] = path[:used]
        state[0] = path[used - 1]
        return used, float(state[0]), bool(outside.size)

    def drifts(self) -> tuple[float, float]:
        down = Fisher(self.snr).mean_llr(1)
        return down, -down

    def fixed_size(self, pfa: float, pmiss: float) -> int:
        """That of the fixed-size Fisher test, with which the paper compares it."""
        return Fisher(self.snr).fixed_size(pfa, pmiss)
