"""The appendix of the paper: the integral A_m(N, b), and the series for the mean of the Fisher statistic.

`Fisher.mean_llr` gives that mean exactly, at any SNR.
"""

import math

import numpy as np
from scipy.special import betaln

from .. import _checks as check


def log_a_integral(m: float, n: float, b: float) -> float:
    """log A_m(N, b) for the paper's `m`, N = `n` and `b`.

    A_m(N, b) is the integral of exp(-(N + m - b) y) (eʸ - 1)^(N/2 - b) over y > 0, which is B(N/2 + m, N/2 - b + 1).
    """
    first = check.positive("n", n) / 2 + check.finite("m", m)
    second = n / 2 - check.finite("b", b) + 1
    if min(first, second) <= 0:
        raise ValueError(f"A_m(N, b) diverges unless m > -N/2 and b < N/2 + 1; got m={m}, N={n}, b={b}")
    return float(betaln(first, second))


def a_integral(m: float, n: float, b: float) -> float:
    """A_m(N, b) for `m`, N = `n` and `b`. It is near 2^-N, and rounds to 0 past N ≈ 1000: use `log_a_integral`."""
    return math.exp(log_a_integral(m, n, b))


def _expansion(n: int, snr: float, order_m: int, order_k: int) -> float:
    """N/2 log(1 + snr) + N Σ_m Σ_k (-snr)^(m+k) Γ(m+k) / (m! k!) · A_m(N, 1-k) / B(N/2, N/2)."""
    n = check.count("n", n)
    k = np.arange(check.count("order_k", order_k, least=0))
    # Each term follows from its neighbour by a ratio near 1, so no gamma function can overflow.
    terms = [math.log1p(snr) / 2]
    lead = 1.0  # m times the term with k = 0
    for m in range(1, check.count("order_m", order_m) + 1):
        lead *= -snr * (n / 2 + m - 1) / (n + m - 1)
        ratios = -snr * (m + k) / (k + 1) * (n / 2 + k) / (n + m + k)
        terms.extend(np.cumprod(np.r_[lead / m, ratios]))
    return n * math.fsum(terms)


def mean_h0(n: int, snr: float, order_m: int = 2) -> float:
    """The series for the mean of Λ under H0 after `n` pairs, up to the power M = `order_m` of the linear `snr`."""
    if check.positive("snr", snr) > 1:
        raise ValueError(f"the series diverges for snr > 1, got {snr}: use Fisher(snr).mean_llr")
    return _expansion(n, snr, order_m, 0)


def mean_h1(n: int, snr: float, order_m: int = 2, order_k: int = 2) -> float:
    """The same under H1, after `n` pairs at that `snr`: a double series, up to M = `order_m` and K = `order_k`."""
    if check.positive("snr", snr) >= 1:
        raise ValueError(f"the double series diverges for snr >= 1, got {snr}: use Fisher(snr).mean_llr")
    return _expansion(n, snr, order_m, order_k)
