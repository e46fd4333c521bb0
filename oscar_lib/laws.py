"""The probability distributions behind the energy and Fisher tests (sections 2.2 to 2.4 of the paper)."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy import special

from . import _checks as check

_LARGE = 100_000  # degrees of freedom above which the expansions below are exact to rounding
#: The error, in samples, that we allow a Brownian motion once `mean_overshoot` has widened its thresholds.
#: It is an allowance, not a derived bound.
OVERSHOOT_SLACK = 3.0


def energy_law(n: int, variance: float = 1.0) -> Any:
    """The SciPy distribution of the energy of `n` Gaussian samples, `variance` · χ²(n) (section 2.2)."""
    from scipy import stats  # slow to import, and detection does without it

    return stats.chi2(check.count("n", n), scale=check.positive("variance", variance))


def ratio_law(n: int, snr: float = 0.0) -> Any:
    """The SciPy distribution of in-phase over quadrature energy for `n` pairs, (1 + `snr`) F(n, n) (section 2.3)."""
    from scipy import stats

    return stats.f(check.count("n", n), n, scale=1 + check.non_negative("snr", snr))


def spin_density(flip_prob: float, omega: np.ndarray) -> np.ndarray:
    """The power spectrum of a telegraph signal at `omega` (radians a sample), over that of white noise of equal power.

    It is the Fourier transform of the correlation (1 - 2 `flip_prob`)^|lag| of section 2.1.1's two-state chain.
    """
    p = min(max(flip_prob, 1e-10), 1 - 1e-10)
    return p * (1 - p) / (p**2 + (1 - 2 * p) * np.sin(omega / 2) ** 2)


def log_energy_quantile(n: float, tail: float, upper: bool) -> float:
    """The value of log(χ²(`n`) / n) that leaves the probability `tail` above it if `upper`, and otherwise below it."""
    if n <= _LARGE:
        inverse = special.gammainccinv if upper else special.gammaincinv
        point = inverse(n / 2, tail)
        return math.log(point / (n / 2)) if point > 0 else -math.inf
    # The Cornish-Fisher expansion keeps the small distance from 1, and holds far into the tails, where SciPy does not.
    z = -special.ndtri(tail) if upper else special.ndtri(tail)
    deviation = math.sqrt(2 / n)
    terms = (
        z,
        (z**2 - 1) / 3,
        (z**3 - 7 * z) / 36,
        -(3 * z**4 + 7 * z**2 - 16) / 810,
        (9 * z**5 + 256 * z**3 - 433 * z) / 38880,
    )
    return math.log1p(sum(term * deviation**power for power, term in enumerate(terms, 1)))


def log_ratio_quantile(n: float, tail: float, upper: bool) -> float:
    """The value of log F(`n`, n) that leaves the probability `tail` above it if `upper`, and otherwise below it."""
    # log F(n, n) is 2 asinh(t / √n), for Student's t with n degrees of freedom.
    if n <= _LARGE:
        t = special.stdtrit(n, tail)
    else:  # the Cornish-Fisher expansion of t
        z = special.ndtri(tail)
        t = z + (z**3 + z) / (4 * n) + (5 * z**5 + 16 * z**3 + 3 * z) / (96 * float(n) ** 2)
    lower_point = 2 * math.asinh(t / math.sqrt(n))
    return -lower_point if upper else lower_point


def required_samples(quantile: Callable[[int, float, bool], float], snr: float, pfa: float, pmiss: float) -> int:
    """The smallest n at which one threshold gives the error probabilities `pfa` and `pmiss` (section 2.4.4).

    `quantile` is one of the two functions above. A spin multiplies the energy, or the ratio of energies, by 1 + `snr`.
    So it shifts the logarithm's distribution, and the shift must span the distance between its two tails.
    """
    shift = math.log1p(snr)
    return first_true(lambda n: quantile(n, pfa, True) - quantile(n, pmiss, False) <= shift)


def first_true(holds: Callable[[int], bool]) -> int:
    """The smallest n ≥ 1 at which `holds` is true, by bisection. Once true, it must stay true."""
    low, high = 0, 1
    while not holds(high):
        low, high = high, 2 * high
    while high - low > 1:
        middle = (low + high) // 2
        if holds(middle):
            high = middle
        else:
            low = middle
    return high


def exprel2(x: float) -> float:
    """(exp(`x`) - 1 - x) / x², by its Taylor series near zero, where the terms would cancel."""
    if abs(x) < 0.1:
        return sum(x**k / math.factorial(k + 2) for k in range(11))
    return (math.expm1(x) - x) / x**2


@cache
def mean_overshoot(step: str) -> tuple[float, float]:
    """How far a walk without drift passes a distant lower and upper level, in standard deviations of a step.

    Section 3.2.1 names this overshoot as what a Brownian motion leaves out. `step` is ``square`` (of a standard normal)
    or ``product`` (of two). With φ the characteristic function of a standardised step, the result is
    -(1/π) ∫ log(2 |1 - φ(t)| / t²) / t² dt ∓ skewness / 6 (Siegmund, Sequential Analysis, 1985).
    """
    end = 2000.0  # the midpoint rule runs to here; beyond, φ is taken as 0 and the integral is done by hand
    dt = 0.04
    t = np.arange(dt / 2, end, dt)
    if step == "square":
        phi = np.exp(-1j * t / math.sqrt(2)) / np.sqrt(1 - 1j * math.sqrt(2) * t)
        skewness = math.sqrt(8)
    else:
        phi = 1 / np.sqrt(1 + t**2)
        skewness = 0.0
    beyond = (math.log(2 / end**2) - 2) / end
    centre = -(dt * float(np.sum(np.log(2 * np.abs(1 - phi) / t**2) / t**2)) + beyond) / math.pi
    return centre - skewness / 6, centre + skewness / 6
