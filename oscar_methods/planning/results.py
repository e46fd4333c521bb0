"""What every method of planning returns."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np

from oscar_lib import _checks as check
from oscar_lib._display import Readable, samples
from oscar_lib.laws import first_true
from oscar_lib.simulation import Simulation
from oscar_lib.sprt import SPRT


@dataclass(frozen=True, repr=False)
class Performance(Readable):
    """Decisions and stopping time of a test under one truth, overshoot and deadline included.

    `performance` returns it.

    Attributes
    ----------
    p_accept_h0
        The probability of deciding that there is no spin: the operating characteristic.
    p_accept_h1
        The probability of deciding that there is one.
    asn
        The average sample number: the mean length of the test, in samples.
    method
        A sentence on how the figures were obtained, and how well.
    asn_error
        The estimated error of `asn`, in samples. For a simulation it is the standard error.
    p_error
        The same for the smaller of the two probabilities.
    method_name
        The method for programs: ``integral``, ``enumeration``, ``diffusion``, ``strides`` or ``simulation``.
    drawn
        The model of the data, in words.

    Examples
    --------
    >>> from oscar_lib import SPRT, Energy
    >>> from oscar_methods import performance
    >>> found = performance(SPRT(Energy(snr=1.0)))
    >>> found.method_name, round(found.asn, 1), found.quantile(0.95)
    ('integral', 40.8, 84)
    """

    p_accept_h0: float
    p_accept_h1: float
    asn: float
    method: str
    asn_error: float
    p_error: float
    _survival: Callable[[int], float] = field(compare=False)
    _deadline: int | None
    method_name: str = "simulation"
    drawn: str = ""

    def cdf(self, n: int) -> float:
        """The distribution function of the stopping time.

        Parameters
        ----------
        n
            A number of samples.

        Returns
        -------
        float
            The probability that the test has stopped by sample `n`.
        """
        n = check.count("n", n, least=0)
        if n == 0:
            return 0.0
        if n >= (self._deadline or math.inf):
            return 1.0
        return min(max(1 - self._survival(n), 0.0), 1.0)

    def quantile(self, q: float) -> int:
        """A quantile of the stopping time.

        Parameters
        ----------
        q
            A probability, strictly between 0 and 1.

        Returns
        -------
        int
            The smallest number of samples by which the test has stopped with probability `q`.
        """
        q = check.probability("q", q)
        return first_true(lambda n: self.cdf(n) >= q)

    def __str__(self) -> str:
        return (
            f"ASN {samples(self.asn, None)}, median {self.quantile(0.5):,}, 95% by {self.quantile(0.95):,}; "
            f"P(accept H1) {self.p_accept_h1:.4g}\nmethod: {self.method}"
        ) + (f"\ndrawn from: {self.drawn}" if self.drawn else "")


def probability_floor(test: SPRT) -> float:
    """The smallest probability that an equation gives to its relative error.

    Smaller ones have the absolute error of a probability of this size. The two values are tuned.

    Parameters
    ----------
    test
        The test; a deadline costs precision.

    Returns
    -------
    float
        The floor.
    """
    return 1e-9 if test.max_samples is None else 1e-6


def from_equation(
    test: SPRT, method_name: str, answers: Iterable[float], error: float, survival: Callable[[int], float]
) -> Performance:
    """The result of a method that computes.

    Parameters
    ----------
    test
        The test that was evaluated.
    method_name
        ``integral`` or ``diffusion``.
    answers
        P(accept H0), P(accept H1) and the mean length in samples.
    error
        The estimated relative error of the mean length.
    survival
        The probability of still running after a number of samples.

    Returns
    -------
    Performance
    """
    p_accept_h0, p_accept_h1, asn = map(float, answers)
    error = max(error, 1e-9)
    rarer = max(min(p_accept_h0, p_accept_h1), probability_floor(test))
    if method_name == "integral":
        title = "integral equation"
        p_error = error
    else:
        title = "corrected diffusion"
        p_error = error * max(1.0, -math.log(rarer))  # its error is in an exponent, so it grows far out in a tail

    method = f"{title}, relative error below {_rounded_up(error)}"
    if _rounded_up(p_error) != _rounded_up(error):
        method += f" ({_rounded_up(p_error)} on the probabilities)"
    return Performance(
        p_accept_h0, p_accept_h1, asn, method, error * asn, p_error * rarer, survival, test.max_samples, method_name
    )


def _rounded_up(error: float) -> str:
    """The next power of ten, which keeps the text the same on every machine."""
    return f"{10.0 ** math.ceil(math.log10(max(error, 1e-5))):g}"


def from_trials(
    test: SPRT,
    run: Simulation,
    *,
    accepts_h1: bool,
    p: float,
    p_error: float,
    asn_error: float,
    method_name: str = "simulation",
) -> Performance:
    """The result of a method that simulates.

    Parameters
    ----------
    test
        The test that was evaluated.
    run
        The trials, which give the distribution of the stopping time.
    accepts_h1
        Whether `p` is the probability of accepting H1. Otherwise it is that of accepting H0.
    p, p_error
        That probability, and its standard error.
    asn_error
        The standard error of the mean length, in samples.
    method_name
        ``simulation`` or ``strides``.

    Returns
    -------
    Performance
    """
    p_accept_h0, p_accept_h1 = (1 - p, p) if accepts_h1 else (p, 1 - p)
    title = "simulation in strides" if method_name == "strides" else "simulation"
    method = (
        f"{title} of {run.n.size:,} trials, "
        f"standard error {asn_error / run.asn:.2%} on the ASN and {p_error:.1e} on the probabilities"
    )

    def survival(n: int) -> float:
        return float(np.mean(run.n > n))

    return Performance(
        p_accept_h0, p_accept_h1, run.asn, method, asn_error, p_error, survival, test.max_samples, method_name
    )
