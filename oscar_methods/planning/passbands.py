"""How a statistic moves under a spin that it was not designed for, and how two statistics move together.

At low SNR each is a quadratic form in the data, which weighs the power at each frequency by its `passband`.
Means and covariances of such forms are integrals over frequency.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from oscar_lib._checks import Array
from oscar_lib.laws import spin_density
from oscar_lib.stats.base import Statistic, Walk

# Frequencies, ever finer towards both ends of the band, and the share of the band that each stands for.
_EDGES = np.pi * (1 + np.tanh(np.linspace(-14, 14, 801))) / 2
_OMEGA, _SHARES = (_EDGES[1:] + _EDGES[:-1]) / 2, np.diff(_EDGES) / np.pi
SIEGMUND = 0.5826  # mean overshoot of a Gaussian walk, in steps


def _density(snr: float, flip_prob: float) -> Array:
    return snr * spin_density(flip_prob, _OMEGA)


@lru_cache(maxsize=256)
def _passband(statistic: Statistic) -> tuple[Array, float]:
    return statistic.passband(_OMEGA)


@lru_cache(maxsize=1024)
def walk(statistic: Statistic, true_snr: float, flip_prob: float) -> Walk:
    """`drifts` pins it down without a spin and with the designed one; the integrals say where in between it is."""
    (down, up), weight = statistic.drifts(), _passband(statistic)[0]
    truth, own = _density(true_snr, flip_prob), _density(statistic.snr, statistic.spin[1])
    share = (weight * truth) @ _SHARES / ((weight * own) @ _SHARES)
    # In units that make the form's own mean gain equal to the statistic's.
    unit = 2 * (up - down) / ((weight * own) @ _SHARES)
    band = statistic.spin[1] * math.sqrt(1 + statistic.snr / max(statistic.spin[1], 1e-10))

    def variance_under(density: Array | float, flip_prob: float) -> float:
        # A telegraph's power in the band scatters less than a Gaussian signal's, as its total is constant.
        steadier = flip_prob**2 / (band**2 + 3 * band * flip_prob + flip_prob**2 or 1.0)
        return float(unit * (weight**2 * (1 + 2 * density + steadier * density**2)) @ _SHARES / 2)

    quiet, designed, variance = (
        variance_under(0, 0),
        variance_under(own, statistic.spin[1]),
        variance_under(truth, flip_prob),
    )
    # A likelihood ratio has Wald's variance of twice its drift, which differs from the true one by the skew.
    wald_variance = variance * np.interp(share, [0, 1], [-2 * down / quiet, 2 * up / designed])
    # A step is as large as the filter's estimate m of the spin, and one that crosses E|m|³ / (E m²)^1.5 times larger.
    jump = SIEGMUND * math.sqrt(8 / math.pi * wald_variance)
    return Walk(down + (up - down) * share, float(variance), float(wald_variance), (jump, jump))


def correlations(members: Sequence[Statistic], true_snr: float, flip_prob: float) -> Array:
    bands, shared = zip(*map(_passband, members), strict=True)
    weights = np.array(bands) * (1 + _density(true_snr, flip_prob))
    weights *= np.sqrt(shared / (weights**2 @ _SHARES))[:, None]
    return (weights * _SHARES) @ weights.T + np.diag(1 - np.array(shared))


def coarser(snr: float, flip_prob: float, factor: float) -> tuple[float, float]:
    """The SNR and flip probability at which one sample holds the memory and the information of `factor` samples."""
    if factor == 1:
        return snr, flip_prob
    slower = (1 - max(1 - 2 * flip_prob, 0.0) ** factor) / 2
    fine, coarse = (_density(1.0, p) ** 2 @ _SHARES for p in (flip_prob, slower))
    return snr * math.sqrt(factor * fine / coarse), slower


def coarser_statistic(statistic: Statistic, factor: float) -> Statistic:
    """The same for a `Telegraph`, or a `Filtered` as the paper has it, at a noise variance of 1."""
    make: Any = type(statistic)
    return make(*coarser(statistic.snr, statistic.spin[1], factor), statistic.known_noise and 1.0)
