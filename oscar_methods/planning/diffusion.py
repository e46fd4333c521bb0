"""The corrected diffusion: a Brownian motion between thresholds moved out by the mean overshoot.

The paper treats the log-likelihood ratio as a Brownian motion in its Section 3.2. Moving the thresholds is Siegmund's
correction (*Sequential Analysis*, 1985). The distribution of the stopping time comes from the method of images.
"""

import math

import numpy as np
from scipy.integrate import quad
from scipy.special import log_ndtr

from oscar_lib._checks import Array
from oscar_lib.sprt import SPRT
from oscar_lib.stats.base import Walk
from oscar_lib.theory.wald import brownian_exit

from . import results

#: Chosen. The estimated relative error below which the diffusion replaces simulation.
_GOOD_ENOUGH = 0.005
#: Tuned. The estimated relative error below which it replaces the integral equation too.
_AS_GOOD_AS_EXACT = 2e-8
#: Tuned. With steps of a smaller standard deviation, rounding starts to hurt the integral equation...
_TINY_STEP = 2e-5
#: ...and this estimated error is enough.
_GOOD_FOR_TINY_STEPS = 1e-4
#: Derived. The mirror images that are summed; up to the horizon, the first one left out weighs under exp(-80).
_IMAGES = np.arange(-20, 21)
#: Derived. After this many times width² / variance, under exp(-9 π² / 2) < 1e-18 of the paths are still inside.
_HORIZON = 9
#: Tuned. A drift is strong if the chance of reaching the nearer threshold against it is below exp(-30).
_STRONG_DRIFT = 30
#: Tuned. Skewed steps add this relative error at a deadline, over the square root of the number of steps.
_SKEW_AT_DEADLINE = 4
#: Multiples of the mean length near which the survival function bends, as hints for integrating it.
_BENDS = np.array([1e-4, 1e-2, 0.5, 0.9, 0.99, 1.01, 1.1, 2, 8])


class Diffusion:
    """The exit of a Brownian motion from between a test's thresholds.

    Parameters
    ----------
    test
        Gives the thresholds and the deadline.
    walk
        The drift, variance and overshoot of the log-likelihood ratio, per sample.

    Attributes
    ----------
    p_accept_h0, p_accept_h1
        The probability of each decision.
    asn
        The mean length, in samples.
    error
        The estimated relative error of `asn`.
    """

    def __init__(self, test: SPRT, walk: Walk) -> None:
        self._low = test.log_b - walk.overshoot[0]
        self._high = test.log_a + walk.overshoot[1]
        self._drift = walk.drift
        self._variance = walk.wald_variance
        self.p_accept_h0, self.p_accept_h1, self.asn = brownian_exit(self._drift, self._variance, self._low, self._high)

        # Wald's variance gets the exit probabilities right. Under a strong drift they are 0 and 1 anyway,
        # and it is the true variance that sets the spread in time.
        nearer = min(-self._low, self._high)
        if 2 * abs(walk.drift) * nearer > _STRONG_DRIFT * max(walk.variance, walk.wald_variance):
            self._variance = walk.variance
        self._horizon = _HORIZON * (self._high - self._low) ** 2 / self._variance

        deadline = test.max_samples
        if deadline is not None and self.survival(deadline) > 1e-17:
            self._truncate(deadline, test.midpoint)

        # Few samples to stop, or to reach the nearer threshold, both strain the approximation.
        steps = min(self.asn, min(-test.log_b, test.log_a) ** 2 / walk.variance)
        self.error = walk.slack / steps + walk.doubt
        if deadline is not None and walk.overshoot[0] != walk.overshoot[1]:
            self.error += _SKEW_AT_DEADLINE / math.sqrt(steps)

    def survival(self, n: float) -> float:
        """The probability of still running, if there were no deadline.

        Parameters
        ----------
        n
            A number of samples.

        Returns
        -------
        float
            The probability that neither threshold has been reached by then.
        """
        return self._inside(self._low, self._high, n) if n < self._horizon else 0.0

    def _truncate(self, deadline: int, midpoint: float) -> None:
        """A test that is still running at the deadline takes the nearer threshold's decision."""
        self.p_accept_h0 = self._left(self._low, deadline) + self._inside(self._low, midpoint, deadline)
        self.p_accept_h1 = self._left(self._high, deadline) + self._inside(midpoint, self._high, deadline)
        bends = [time for time in self.asn * _BENDS if time < deadline]
        self.asn = quad(self.survival, 0, deadline, points=bends or None, epsrel=1e-8, limit=200)[0]

    def _inside(self, low: float, high: float, time: float) -> float:
        """P(still running, and between `low` and `high`)."""
        direct = 2 * _IMAGES * (self._high - self._low)
        spread = math.sqrt(self._variance * time)
        total = 0.0
        for sign, source in ((1, direct), (-1, 2 * self._high + direct)):
            centre = source + self._drift * time
            mass = _log_mass((low - centre) / spread, (high - centre) / spread)
            total += sign * float(np.exp(self._drift * source / self._variance + mass).sum())
        return max(total, 0.0)

    def _left(self, level: float, time: float) -> float:
        """P(has left through `level` by `time`)."""
        reach = abs(level) + 2 * _IMAGES * (self._high - self._low)
        spread = math.sqrt(self._variance * time)
        total = 0.0
        for speed in (self._drift, -self._drift):
            tilt = (self._drift * level - speed * np.abs(reach)) / self._variance
            total += float(np.sum(np.sign(reach) * np.exp(tilt + log_ndtr((speed * time - np.abs(reach)) / spread))))
        return total


def _log_mass(low: Array, high: Array) -> Array:
    """log(Φ(high) - Φ(low)), accurate in both tails."""
    near = np.where(low > 0, -low, high)
    far = np.where(low > 0, -high, low)
    with np.errstate(divide="ignore"):
        return log_ndtr(near) + np.log(-np.expm1(log_ndtr(far) - log_ndtr(near)))


def applies(walk: Walk) -> bool:
    """Whether the statistic can say how far it is from a Brownian motion.

    Parameters
    ----------
    walk
        The statistic's `walk` under the true SNR.

    Returns
    -------
    bool
    """
    return walk.slack < math.inf


def beats_simulation(diffusion: Diffusion) -> bool:
    """Whether the diffusion is more precise than a simulation of a few seconds.

    Parameters
    ----------
    diffusion
        The diffusion, with its estimated error.

    Returns
    -------
    bool
    """
    return diffusion.error < _GOOD_ENOUGH


def beats_integral_equation(diffusion: Diffusion, walk: Walk) -> bool:
    """Whether the steps are so small that the integral equation could add nothing but rounding.

    Parameters
    ----------
    diffusion
        The diffusion, with its estimated error.
    walk
        The walk that it stands for.

    Returns
    -------
    bool
    """
    if walk.variance < _TINY_STEP**2:
        return diffusion.error < _GOOD_FOR_TINY_STEPS
    return diffusion.error < _AS_GOOD_AS_EXACT


def evaluate(test: SPRT, diffusion: Diffusion) -> results.Performance:
    """The diffusion's answers as a result.

    Parameters
    ----------
    test
        The test.
    diffusion
        Its diffusion.

    Returns
    -------
    Performance
    """
    answers = diffusion.p_accept_h0, diffusion.p_accept_h1, diffusion.asn
    return results.from_equation(test, "diffusion", answers, diffusion.error, diffusion.survival)
