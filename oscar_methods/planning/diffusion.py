"""The corrected diffusion: a Brownian motion between thresholds moved out by the mean overshoot."""

import math

import numpy as np
from scipy.integrate import quad
from scipy.special import log_ndtr

from oscar_lib._checks import Array
from oscar_lib.sprt import SPRT
from oscar_lib.stats.base import Walk
from oscar_lib.theory.wald import brownian_exit

_IMAGES = np.arange(-20, 21)


def _log_mass(low: Array, high: Array) -> Array:
    """log(Φ(high) - Φ(low)), accurate in both tails."""
    near, far = np.where(low > 0, -low, high), np.where(low > 0, -high, low)
    with np.errstate(divide="ignore"):
        return log_ndtr(near) + np.log(-np.expm1(log_ndtr(far) - log_ndtr(near)))


class Diffusion:
    """Exit probabilities, mean and distribution of the stopping time, by the method of images."""

    def __init__(self, test: SPRT, walk: Walk) -> None:
        self._low, self._high = test.log_b - walk.overshoot[0], test.log_a + walk.overshoot[1]
        self._drift, self._variance = walk.drift, walk.wald_variance
        self.p_accept_h0, self.p_accept_h1, self.asn = self._exit()
        # Wald's variance gets the exit probabilities right; under a strong drift they are 0 and 1,
        # and it is the true variance that sets the spread in time.
        if 2 * abs(walk.drift) * min(-self._low, self._high) > 30 * max(walk.variance, walk.wald_variance):
            self._variance = walk.variance
        self._horizon = 9 * (self._high - self._low) ** 2 / self._variance  # under 1e-18 survive it
        deadline = test.max_samples
        if deadline is not None and self.survival(deadline) > 1e-17:
            self.p_accept_h0 = self._left(self._low, deadline) + self._inside(self._low, test.midpoint, deadline)
            self.p_accept_h1 = self._left(self._high, deadline) + self._inside(test.midpoint, self._high, deadline)
            marks = [t for t in self.asn * np.array([1e-4, 1e-2, 0.5, 0.9, 0.99, 1.01, 1.1, 2, 8]) if t < deadline]
            self.asn = quad(self.survival, 0, deadline, points=marks or None, epsrel=1e-8, limit=200)[0]
        # Few samples to stop, or to reach the nearer threshold, both strain the approximation.
        steps = min(self.asn, min(-test.log_b, test.log_a) ** 2 / walk.variance)
        self.error = walk.slack / steps + walk.doubt  #: estimated relative error of the ASN
        if deadline is not None and walk.overshoot[0] != walk.overshoot[1]:
            self.error += 4 / math.sqrt(steps)  # skewed steps bend the law at the deadline

    def _exit(self) -> tuple[float, float, float]:
        return brownian_exit(self._drift, self._variance, self._low, self._high)

    def survival(self, n: float) -> float:
        """P(still running after n samples), without the deadline."""
        return self._inside(self._low, self._high, n) if n < self._horizon else 0.0

    def _inside(self, low: float, high: float, time: float) -> float:
        """P(still running, and between `low` and `high`)."""
        direct = 2 * _IMAGES * (self._high - self._low)
        total, spread = 0.0, math.sqrt(self._variance * time)
        for sign, source in ((1, direct), (-1, 2 * self._high + direct)):
            centre = source + self._drift * time
            mass = _log_mass((low - centre) / spread, (high - centre) / spread)
            total += sign * float(np.exp(self._drift * source / self._variance + mass).sum())
        return max(total, 0.0)

    def _left(self, level: float, time: float) -> float:
        """P(has left through `level` by `time`)."""
        reach = abs(level) + 2 * _IMAGES * (self._high - self._low)
        total, spread = 0.0, math.sqrt(self._variance * time)
        for speed in (self._drift, -self._drift):
            tilt = (self._drift * level - speed * np.abs(reach)) / self._variance
            total += float(np.sum(np.sign(reach) * np.exp(tilt + log_ndtr((speed * time - np.abs(reach)) / spread))))
        return total
