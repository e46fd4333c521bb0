"""How much less a filtered sample tells than an independent one, when the kept samples are close together."""

import math

import numpy as np
from numpy.typing import ArrayLike

from oscar_lib import _checks as check
from oscar_lib._checks import Array
from oscar_lib.chain import lowpass


def redundancy(cutoff: float, step: int, snr: float = 0.0, flip_prob: float = 0.5) -> float:
    """The variance of the kept samples' energy, over that of as many independent Gaussian samples.

    For noise alone this is Σρ², the sum of the kept samples' squared correlations over all lags (docs/method.md).

    Parameters
    ----------
    cutoff
        That of the paper's low-pass filter, in radians a sample.
    step
        One output in this many is kept.
    snr, flip_prob
        Those of a telegraph signal in the filter's input, beside white noise.
    """
    alpha = lowpass.pole(cutoff)
    beta = lowpass.noise_gain(cutoff)
    step = check.count("step", step)
    snr = check.non_negative("snr", snr)
    r = 1 - 2 * check.probability("flip_prob", flip_prob, closed=True)
    _, m1, m2, m3, m4 = _spin_moments(alpha, flip_prob)
    # Each matrix takes an output's covariances one lag on: with the later output, and with what drives that.
    of_noise = np.array([[alpha, beta], [0, 0]])
    of_spin = np.array([[alpha, beta * (1 + r)], [0, r]])
    of_square = np.array([[alpha**2, 2 * (1 + r) * alpha * beta], [0, r * alpha]])
    noise_at_0 = np.array([beta, beta])
    spin_at_0 = np.array([m2, m1])
    # The square of an output has three uncorrelated terms: noise², noise · spin, and spin².
    noise = _over_lags(np.kron(of_noise, of_noise), np.kron(noise_at_0, noise_at_0), step)
    mixed = _over_lags(np.kron(of_noise, of_spin), np.kron(noise_at_0, spin_at_0), step)
    spin = _over_lags(of_square, [m4 - m2**2, m3 - m1 * m2], step)
    return (noise + 2 * snr * mixed + snr**2 * spin / 2) / (beta + snr * m2) ** 2


def _spin_moments(alpha: float, flip_prob: float) -> list[float]:
    """E u^k up to k = 4, for u the filtered spin times the spin. A flip takes u to -αu; no flip, to αu + 1 - α."""
    moments = [1.0]
    for k in range(1, 5):
        lower = sum(math.comb(k, j) * alpha**j * (1 - alpha) ** (k - j) * moment for j, moment in enumerate(moments))
        moments.append((1 - flip_prob) * lower / (1 - alpha**k * (1 - flip_prob + flip_prob * (-1) ** k)))
    return moments


def _over_lags(onward: Array, at_lag_0: ArrayLike, step: int) -> float:
    """The first entry of onward^|lag| · at_lag_0, summed over all multiples of `step` as a geometric series."""
    ratio = np.linalg.matrix_power(onward, step)
    one = np.eye(len(ratio))
    return float(np.linalg.solve(one - ratio, (one + ratio) @ at_lag_0)[0])
