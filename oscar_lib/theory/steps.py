"""What follows from the distribution of one step of Λ, where the steps are independent (section 3.1 of the paper)."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import exprel

from .._checks import Array
from ..laws import first_true
from ..stats.base import Walk

# An average does not exist, as far as a table can tell, if its far tails contribute more than this share of it.
_FAR = 1e-11  # the probability of those tails
_SHARE_OF_FAR = 0.5
# The grid on which steps are added up, for a fixed-size test. Its ends weigh exp(-_REACH / 2).
_REACH = 80.0
_POINTS = 1 << 16


@dataclass(frozen=True, eq=False)
class Steps:
    """The distribution of a step, as a table.

    Attributes
    ----------
    sizes, weights
        The step that each possible sample makes, and its probability, in the order of the samples' values.
    """

    sizes: Array
    weights: Array

    @property
    def mean(self) -> float:
        """The drift of Λ."""
        with np.errstate(invalid="ignore"):
            return float(self.weights @ self.sizes)

    def walk(self) -> Walk:
        """The Brownian motion that has Wald's OC and ASN, which come from the root h ≠ 0 of E exp(h · step) = 1.

        There is no such root if all steps go one way, or if a tail is heavy. The motion then has the steps' own
        variance, as in section 3.2.1.
        """
        h = self._root() if np.isfinite(self.sizes).all() else None
        if h is None and not self._exists(self.sizes**2):
            raise ValueError(
                "Wald's formulas ignore how far Λ jumps past a threshold, and here its steps have no finite variance: "
                "use oscar_methods.performance"
            )
        drift = self.mean
        variance = float(self.weights @ (self.sizes - drift) ** 2)
        return Walk(drift, variance, -2 * drift / h if h else max(variance, 1e-30))

    def _root(self) -> float | None:
        from scipy.optimize import brentq  # slow to import, and detection does without it

        def excess(h: float) -> float:  # (E exp(h · step) - 1) / h, which rises with h
            return float(self.weights @ (self.sizes * exprel(np.minimum(h * self.sizes, 600))))

        mean_square = float(self.weights @ self.sizes**2)
        if self.sizes.min() >= 0 or self.sizes.max() <= 0 or self.mean**2 < 1e-18 * mean_square:
            return None
        end = -2 * self.mean / mean_square  # the root of a Brownian motion
        while excess(end) * self.mean > 0:
            end *= 2
        h = brentq(excess, 0, end, xtol=1e-300, rtol=1e-12, maxiter=2000)
        return h if self._exists(np.expm1(h * self.sizes) - h * self.sizes) else None

    def _exists(self, values: Array) -> bool:
        """Whether positive `values` have a finite mean."""
        is_far = np.minimum(np.cumsum(self.weights), np.cumsum(self.weights[::-1])[::-1]) < _FAR
        terms = self.weights * values
        return bool(np.isfinite(terms).all() and terms[is_far].sum() <= _SHARE_OF_FAR * terms.sum())

    def on_grid(self, spacing: float, reach: int) -> Array:
        """The probability of moving by -`reach` to `reach` points of a grid. Longer steps go to its ends.

        Each step is shared among the three nearest points so that its mean and its variance are kept, even if it is
        far shorter than the `spacing`.
        """
        places = np.clip(self.sizes / spacing, 1 - reach, reach - 1)
        nearest = np.rint(places).astype(int)
        off = places - nearest
        shares = {-1: off * (off - 1) / 2, 0: 1 - off**2, 1: off * (off + 1) / 2}
        parts = [np.bincount(reach + nearest + k, self.weights * share, 2 * reach + 1) for k, share in shares.items()]
        return np.sum(parts, axis=0)

    def fixed_size(self, pfa: float, pmiss: float) -> int:
        """The fewest samples at which a threshold on Λ gives the error rates `pfa` and `pmiss`, for the steps under H0.

        With p0 and p1 the distributions of Λ, p1 = p0 exp(Λ). So both follow from q = p0 exp(Λ / 2), whose tails fall
        exponentially whatever the model, and the q of n steps is the n-th power of one step's Fourier transform.
        """
        spacing = 2 * _REACH / _POINTS
        near = np.abs(self.sizes) < _REACH
        tilted = Steps(self.sizes[near], self.weights[near] * np.exp(self.sizes[near] / 2))
        transform = np.fft.rfft(np.fft.ifftshift(tilted.on_grid(spacing, _POINTS // 2)[:-1]))
        llr = spacing * (np.arange(_POINTS) - _POINTS // 2)
        useful = (math.log(pmiss) - 1 < llr) & (llr < 1 - math.log(pfa))  # beyond, one error rate is met in any case

        def is_enough(n: int) -> bool:
            if n > 1e13:
                raise ValueError("the two hypotheses are too alike: a test would take over 1e13 samples")
            q = np.fft.fftshift(np.fft.irfft(transform ** float(n)))
            false_alarms = np.cumsum((q * np.exp(-llr / 2))[::-1])[::-1]
            misses = np.cumsum(q * np.exp(llr / 2))
            return bool(np.any((false_alarms[1:] <= pfa) & (misses[:-1] <= pmiss) & useful[1:]))

        return first_true(is_enough)
