"""The recursive low-pass filter and the subsampler (section 2.1.1 of the paper), and what they do to the SNR.

The filter is x[n] = α x[n-1] + (1 - α)/2 · (z[n] + z[n-1]). Every `cutoff` here is the paper's ωc, in radians a sample.
"""

import math
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .. import _moved
from .._checks import Array
from .._jit import kernel
from .stage import Stateful


def pole(cutoff: float) -> float:
    """α = (1 - sin ωc) / cos ωc for that `cutoff`, in a form that also holds at ωc = π/2."""
    if not 0 < check.finite("cutoff", cutoff) < math.pi:
        raise ValueError(f"cutoff must lie between 0 and pi radians per sample, got {cutoff}")
    return math.tan(math.pi / 4 - cutoff / 2)


def subsampling(cutoff: float) -> int:
    """Input samples for each one that the paper keeps: 2π / `cutoff`, rounded."""
    pole(cutoff)  # refuses a bad cut-off
    return round(2 * math.pi / cutoff)


def noise_gain(cutoff: float) -> float:
    """The factor (1 - α) / 2 by which a filter with that `cutoff` multiplies the variance of white noise."""
    return (1 - pole(cutoff)) / 2


def snr_gain(cutoff: float, flip_prob: float) -> float:
    """The SNR after a filter with that `cutoff` over the SNR before it, for a telegraph signal in white noise.

    It is 1 + (1 + α) r / (1 - α r), where r = 1 - 2 `flip_prob` is the correlation of neighbouring values of the spin.
    The paper needs this factor for its figures, but does not give it. It follows from the filter's impulse response.
    """
    alpha = pole(cutoff)
    r = 1 - 2 * check.probability("flip_prob", flip_prob, closed=True)
    return 1 + (1 + alpha) * r / (1 - alpha * r)


def matched_cutoff(flip_prob: float) -> float:
    """The cut-off whose pole equals the spin's correlation, 1 - 2 `flip_prob`. At low SNR it is near the best."""
    return math.pi / 2 - 2 * math.atan(1 - 2 * check.probability("flip_prob", flip_prob))


class LowPass(Stateful):
    """The filter with that `cutoff`, in radians a sample. It starts from rest."""

    carried = ("memory",)

    def __init__(self, cutoff: float) -> None:
        self.alpha = pole(cutoff)
        self.memory = np.zeros(2)

    def update(self, z: ArrayLike) -> Array:
        """One output for each sample of the chunk `z`."""
        return recurse(check.all_finite("z", check.vector("z", z)), self.memory, self.alpha)


class Subsampler(Stateful):
    """Keeps the last sample of every `step`, by when a filter started from rest has settled."""

    carried = ("seen",)

    def __init__(self, step: int) -> None:
        self.step = check.count("step", step)
        self.seen = 0

    def update(self, x: ArrayLike) -> Array:
        """The samples of the chunk `x` that are kept."""
        x = check.vector("x", x)
        first = (-1 - self.seen) % self.step
        self.seen += x.size
        return x[first :: self.step].copy()


@kernel()
def recurse(z: Array, memory: Array, alpha: float) -> Array:
    """The filter's output for the input `z` and the pole `alpha`. `memory` holds the last x and z, and is updated."""
    out = np.empty(z.size)
    x = memory[0]
    previous_z = memory[1]
    for k in range(z.size):
        x = alpha * x + (1 - alpha) / 2 * (z[k] + previous_z)
        out[k] = x
        previous_z = z[k]
    memory[0] = x
    memory[1] = previous_z
    return out


__getattr__ = partial(_moved.attribute, __name__)
