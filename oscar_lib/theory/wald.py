"""Wald's approximations (section 3.1 of the paper), and the prediction of the sample number (section 3.2.2).

Wald ignores any deadline, and the overshoot of Λ past a threshold. His formulas are then exactly those of a Brownian
motion between two walls. Every `true_snr` here is the linear SNR of the data, which is 0 under H0. For
`Independent` it is the true distribution of a sample.

>>> from oscar_lib import Energy
>>> test = SPRT(Energy(snr=0.1), pfa=0.02, pmiss=0.02)
>>> print(f"{oc(test, 0.0):.2f}, {asn(test, 0.0):.0f} samples, RSE {rse(test, 0.0):.2f}")
0.98, 1698 samples, RSE 2.19
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import exprel

from .. import _checks as check
from .._checks import Array
from ..distributions import Distribution, is_distribution
from ..laws import exprel2
from ..sprt import SPRT, fixed_sample_size
from ..stats.independent import Independent


def oc(test: SPRT, true_snr: float | Distribution) -> float:
    """The operating characteristic L, the probability that `test` accepts H0 at `true_snr`: (A^h - 1) / (A^h - B^h)."""
    return _exit(test, true_snr).at_low


def asn(test: SPRT, true_snr: float | Distribution) -> float:
    """The average sample number of `test` at `true_snr`: (L log B + (1 - L) log A) / drift."""
    return _exit(test, true_snr).time


def rse(test: SPRT, true_snr: float | Distribution) -> float:
    """The relative sample efficiency of `test` at `true_snr`: the fixed-size test's length over `asn` (section 3)."""
    return fixed_sample_size(test) / asn(test, true_snr)


def predict(test: SPRT, n: int, llr: ArrayLike) -> tuple[Array, Array]:
    """The paper's predicted sample numbers under H0 and under H1, for a `test` whose Λ is `llr` after `n` samples.

    Λ is extended in a straight line to the threshold: n + (log B - Λ) / μ0, and n + (log A - Λ) / μ1, where μ is the
    drift. The paper prints these with A and B exchanged.
    """
    down, up = test.statistic.drifts()
    n = check.count("n", n, least=0)
    llr = np.asarray(llr, dtype=np.float64)
    check.all_finite("llr", llr.ravel())
    return n + (test.log_b - llr) / down, n + (test.log_a - llr) / up


def remaining(test: SPRT, n: int, llr: float) -> tuple[float, float]:
    """The samples still to expect under H0 and under H1, for a `test` whose Λ is `llr` after `n` samples.

    Unlike `predict`, this allows for the test ending at the wrong threshold.
    """
    deadline = test.max_samples or math.inf
    if check.finite("llr", llr) >= test.log_a or check.count("n", n, least=0) >= deadline:
        return 0.0, 0.0
    # A Bank's Λ can be below log B while one member is still open. Count that as a tenth of the way left.
    low = test.log_b - llr if llr > test.log_b else test.log_b / 10
    # Under either hypothesis, the variance of a log-likelihood ratio is about twice the size of its drift.
    times = [brownian_exit(drift, 2 * abs(drift), low, test.log_a - llr).time for drift in test.statistic.drifts()]
    h0, h1 = (min(max(time, 1.0), deadline - n) for time in times)
    return h0, h1


class Exit(NamedTuple):
    """How a Brownian motion leaves the space between two walls."""

    at_low: float  #: the probability of leaving at the lower wall
    at_high: float  #: and at the upper one
    time: float  #: the mean time until it leaves


def brownian_exit(drift: float, variance: float, low: float, high: float) -> Exit:
    """For a motion from zero with that `drift` and `variance` a sample, between the walls `low` and `high`.

    These are the formulas of `oc` and `asn`, in forms that neither overflow nor give 0/0 at zero drift.
    """
    h = -2 * drift / variance
    if h < 0:
        mirrored = brownian_exit(-drift, variance, -high, -low)
        return Exit(mirrored.at_high, mirrored.at_low, mirrored.time)
    denominator = (high - low) * exprel(-h * (high - low))  # (A^h - B^h) / (h A^h)
    at_low = high * exprel(-h * high) / denominator
    at_high = -low * exprel(h * low) * math.exp(-h * high) / denominator
    if h * (high - low) > 1:
        time = (low * at_low + high * at_high) / drift
    else:  # the same ratio with h² cancelled, which leaves -low · high / variance at zero drift
        second_order = high * exprel2(h * high) - low * exprel2(h * low)
        time = -2 * low * high * second_order * math.exp(-h * high) / (variance * denominator)
    return Exit(float(at_low), float(at_high), float(time))


def _exit(test: SPRT, true_snr: float | Distribution) -> Exit:
    statistic = test.statistic
    needs_steps = is_distribution(true_snr) or (statistic.hypotheses and true_snr not in (0, statistic.snr))
    if needs_steps and not isinstance(statistic, Independent):
        raise ValueError("Wald's formulas cover this truth only for Independent: use simulate, with its distribution")
    walk = statistic.walk(true_snr)
    return brownian_exit(walk.drift, walk.wald_variance, test.log_b, test.log_a)
