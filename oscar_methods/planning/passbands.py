"""How a statistic moves under a spin that it was not designed for, and how two statistics move together.

At low SNR each statistic is a quadratic form in the data, which weighs the power at each frequency by its `passband`
w. For Gaussian data of spectral density S, such a form has a mean proportional to ∫ w S dω, and two forms have a
covariance proportional to ∫ w₁ w₂ S² dω. Here S is 1 for the white noise, plus the spin's density.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from oscar_lib._checks import Array
from oscar_lib.laws import spin_density
from oscar_lib.stats.base import Statistic, Walk

from ..stats.bank import members_of
from ..stats.catalogue import is_modelled

#: Derived. The mean overshoot of a Gaussian walk in standard deviations of a step, -ζ(1/2) / √(2π) (Siegmund, 1985).
GAUSSIAN_OVERSHOOT = 0.5826

# Cells of frequency from 0 to π, ever finer towards both ends. The finest is narrower than the slowest spin allowed.
_EDGES = np.pi * (1 + np.tanh(np.linspace(-14, 14, 801))) / 2
_OMEGA = (_EDGES[1:] + _EDGES[:-1]) / 2  # radians per sample
_SHARES = np.diff(_EDGES) / np.pi  # of the whole band


def applies(statistic: Statistic, true_flip_prob: float | None = None) -> bool:
    """Whether these formulas describe a test.

    They need a telegraph spin that does flip, and the library's own statistics: any other may look at anything.

    Parameters
    ----------
    statistic
        The test's statistic.
    true_flip_prob
        That of the spin in the data, if it is not the designed one.

    Returns
    -------
    bool
    """
    members = members_of(statistic).statistics
    flip_probs = [member.spin[1] for member in members]
    if true_flip_prob is not None:
        flip_probs.append(true_flip_prob)
    elif statistic.spin[0] == "gaussian" and not statistic.by_energy:
        return False
    return all(map(is_modelled, members)) and all(1e-9 <= flip_prob <= 0.5 for flip_prob in flip_probs)


def _density(snr: float, flip_prob: float) -> Array:
    return snr * spin_density(flip_prob, _OMEGA)


@lru_cache(maxsize=256)
def _passband(statistic: Statistic) -> tuple[Array, float]:
    return statistic.passband(_OMEGA)


@lru_cache(maxsize=1024)
def walk(statistic: Statistic, true_snr: float, flip_prob: float) -> Walk:
    """A statistic's drift and variance under any telegraph spin.

    Its `drifts` fix them without a spin and with the designed one. The integrals say where the true spin lies on that
    scale.

    Parameters
    ----------
    statistic
        A single statistic, not a bank.
    true_snr, flip_prob
        The spin in the data, per sample.

    Returns
    -------
    Walk
        Per sample.
    """
    down, up = statistic.drifts()
    weight = _passband(statistic)[0]
    own_flip_prob = statistic.spin[1]
    true_density = _density(true_snr, flip_prob)
    own_density = _density(statistic.snr, own_flip_prob)

    own_power = (weight * own_density) @ _SHARES
    share = (weight * true_density) @ _SHARES / own_power  # 0 without a spin, 1 with the designed one
    unit = 2 * (up - down) / own_power  # makes the form's mean gain equal to the statistic's
    bandwidth = own_flip_prob * math.sqrt(1 + statistic.snr / max(own_flip_prob, 1e-10))

    def variance_under(density: Array | float, flips: float) -> float:
        # A telegraph's power in the band scatters less than a Gaussian signal's, as its total is constant.
        steadier = flips**2 / (bandwidth**2 + 3 * bandwidth * flips + flips**2 or 1.0)
        return float(unit * (weight**2 * (1 + 2 * density + steadier * density**2)) @ _SHARES / 2)

    variance = variance_under(true_density, flip_prob)
    # A likelihood ratio has Wald's variance of twice its drift, which differs from the true one by the skew.
    corrections = [-2 * down / variance_under(0, 0), 2 * up / variance_under(own_density, own_flip_prob)]
    wald_variance = variance * np.interp(share, [0, 1], corrections)
    # A step is as large as the filter's estimate m of the spin, and one that crosses E|m|³ / (E m²)^1.5 times larger.
    overshoot = GAUSSIAN_OVERSHOOT * math.sqrt(8 / math.pi * wald_variance)
    return Walk(down + (up - down) * share, float(variance), float(wald_variance), (overshoot, overshoot))


def correlations(members: Sequence[Statistic], true_snr: float, flip_prob: float) -> Array:
    """The correlations between the long-run gains of several statistics on the same data.

    Parameters
    ----------
    members
        The statistics.
    true_snr, flip_prob
        The spin in the data, per sample.

    Returns
    -------
    ndarray of shape (members, members)
    """
    passbands, shared = zip(*map(_passband, members), strict=True)
    weights = np.array(passbands) * (1 + _density(true_snr, flip_prob))
    weights *= np.sqrt(shared / (weights**2 @ _SHARES))[:, None]
    return (weights * _SHARES) @ weights.T + np.diag(1 - np.array(shared))


def coarser_flip_prob(flip_prob: float, factor: float) -> float:
    """The flip probability on a coarser grid.

    Parameters
    ----------
    flip_prob
        That on the fine grid.
    factor
        How many fine samples a coarse one stands for.

    Returns
    -------
    float
        The chance that the spin is in the other state `factor` fine samples later.
    """
    return (1 - max(1 - 2 * flip_prob, 0.0) ** factor) / 2


def coarser(snr: float, flip_prob: float, factor: float) -> tuple[float, float]:
    """The same spin on a coarser grid, where one sample holds the memory and the information of several.

    At low SNR the information in a sample is proportional to the integral of the spin's density squared.

    Parameters
    ----------
    snr, flip_prob
        The spin on the fine grid.
    factor
        How many fine samples a coarse one stands for.

    Returns
    -------
    snr, flip_prob : float
        The spin on the coarse grid.
    """
    if factor == 1:
        return snr, flip_prob
    coarse_flip_prob = coarser_flip_prob(flip_prob, factor)
    fine_information = _density(1.0, flip_prob) ** 2 @ _SHARES
    coarse_information = _density(1.0, coarse_flip_prob) ** 2 @ _SHARES
    return snr * math.sqrt(factor * fine_information / coarse_information), coarse_flip_prob
