"""What the rest of the library needs to know about a statistic.

Throughout, Λ is the log-likelihood ratio of H1 (a spin) against H0 (none), and an SNR is a linear power ratio.
"""

import inspect
import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._checks import Array
from ..distributions import Distribution, frozen, is_distribution
from ._hooks import Hooks

NO_TRACE = np.empty(0)  #: given as `trace` when the path of Λ is not wanted
Data = tuple[Array, ...]  #: one array of samples for each channel
Progress = tuple[int, float, bool]  #: samples used, the last Λ, and whether it reached a threshold
Advance = Callable[[Array, Data, float, float, Array], Progress]


@dataclass(frozen=True)
class Walk:
    """Λ seen as a random walk, under one true SNR (section 3.2).

    Parameters
    ----------
    drift, variance
        Mean and variance of the change in Λ per sample.
    wald_variance
        -2 drift / h, where E exp(h · step) = 1. A Brownian motion of this variance has Wald's OC and ASN.
    overshoot
        Mean distance by which Λ passes the lower and the upper threshold.
    slack
        By how many samples the Brownian motion can be off; infinite where it is only a rough guide.
    chi_square
        (scale, shift) if the steps are independent and exactly scale · χ²(1) - shift.
    doubt
        The relative error that `drift` and `variance` may have, however long the test.
    """

    drift: float
    variance: float
    wald_variance: float
    overshoot: tuple[float, float] = (0.0, 0.0)
    slack: float = math.inf
    chi_square: tuple[float, float] | None = None
    doubt: float = 0.0


class Statistic(Hooks, ABC):
    """A log-likelihood ratio Λ that is updated sample by sample.

    A new statistic is a frozen dataclass with a field `snr`, the SNR that it is designed for, and **five members**:
    `known_noise`, `initial_state`, `advance`, `drifts` and `fixed_size`. All that follow them have defaults.

    Those five run the test. To simulate or plan it, also say what makes the data: `hypotheses` for independent samples,
    or `spin` for a spin in noise. Otherwise the paper's model is assumed, with a warning.
    """

    snr: float
    #: The frozen SciPy distributions of a sample under H0 and under H1, if the samples are independent.
    hypotheses: tuple[Distribution, ...] = ()
    can_be_certain = False  #: whether an infinite Λ is a decision, and not an overflow

    def __init_subclass__(cls, **options: Any) -> None:
        """A subclass that replaces `advance` has another Λ, so the shortcuts for its parent's do not pass to it."""
        super().__init_subclass__(**options)
        inherited = getattr(super(cls, cls), "advance", None)
        if "advance" in vars(cls) and inherited is not Statistic.advance:
            for name in {"by_energy", "is_exact"} - set(vars(cls)):
                setattr(cls, name, False)
            if "walk" not in vars(cls):
                cls.walk = Statistic.walk  # type: ignore[method-assign]

    # The five members that a new statistic must define.

    @property
    @abstractmethod
    def known_noise(self) -> float | None:
        """The noise variance relied on, or None if the quadrature channel stands in for it."""

    @abstractmethod
    def initial_state(self) -> Array:
        """A vector of all that must be remembered between chunks, as it is before the first sample."""

    @abstractmethod
    def advance(self, state: Array, data: Data, log_b: float, log_a: float, trace: Array) -> Progress:
        """Take samples until they run out or Λ reaches a threshold.

        Parameters
        ----------
        state
            As `initial_state` or the last call left it. It is updated in place.
        data
            One non-empty array of finite samples for each channel.
        log_b, log_a
            The lower and the upper threshold.
        trace
            Unless it is empty, Λ after each sample used is written here.

        Returns
        -------
        tuple
            The number of samples used, the last Λ, and whether it reached a threshold.
        """

    @abstractmethod
    def drifts(self) -> tuple[float, float]:
        """The long-run mean change in Λ per sample, under H0 and under H1."""

    @abstractmethod
    def fixed_size(self, pfa: float, pmiss: float) -> int:
        """Samples that the paper's fixed-size test needs for the error probabilities `pfa` and `pmiss`."""

    # For you, and for SPRT.

    def llr(self, *channels: ArrayLike) -> Array:
        """Λ after each sample of the `channels`: ``llr(x)``, or ``llr(i, q)`` for in-phase and quadrature."""
        data = self.samples(*channels)
        for name, x in zip(self.names, data, strict=True):
            check.all_finite(name, x)
        trace = np.empty(data[0].size)
        if trace.size:
            used, last, _ = self.advance(self.initial_state(), data, -math.inf, math.inf, trace)
            require_finite(self, last, used)
            trace[used:] = last  # it has stopped early only if it is certain
        return trace

    @property
    def channels(self) -> int:
        """How many channels it takes: the in-phase one, and the quadrature one if the noise level is unknown."""
        return 2 if self.known_noise is None else 1

    @property
    def names(self) -> tuple[str, ...]:
        """What error messages call the channels."""
        return ("x",) if self.channels == 1 else ("i", "q")

    def samples(self, *channels: ArrayLike) -> Data:
        """The `channels` as float vectors, checked for their number, their lengths and their units."""
        if len(channels) != self.channels:
            wanted = "one channel" if self.channels == 1 else "two channels, in-phase and quadrature"
            raise ValueError(f"{type(self).__name__} takes {wanted}; got {len(channels)}")
        return check.channels(self.names, channels)

    def thresholds(self, pfa: float, pmiss: float) -> tuple[float, float]:
        """Wald's (log B, log A), with B = `pmiss` / (1 - `pfa`) and A = (1 - `pmiss`) / `pfa` (section 3.1)."""
        return math.log(pmiss) - math.log1p(-pfa), math.log1p(-pmiss) - math.log(pfa)

    def favoured(self, state: Array) -> "Statistic | None":
        """For a statistic made of alternatives, the one that the data behind `state` favours. Otherwise None."""
        return None

    # For simulate and theory.wald.

    @property
    def spin(self) -> tuple[str, float]:
        """The relaxation model and the flip probability per sample that H1 stands for."""
        return "gaussian", 0.5

    @property
    def by_energy(self) -> bool:
        """Whether Λ is the best ratio given the running energies alone.

        Its simulation can then skip most samples, and no fixed-size test on them beats its `fixed_size`.
        """
        return False

    @property
    def declares_model(self) -> bool:
        """Whether it says what makes the data, by any of `hypotheses`, `spin`, `by_energy` and `is_exact`."""
        has_own_spin = inspect.getattr_static(self, "spin") is not Statistic.spin
        return bool(self.hypotheses or has_own_spin or self.by_energy or self.is_exact)

    def true_distribution(self, true_snr: float | Distribution) -> Distribution | None:
        """The distribution of a sample that `true_snr` is or stands for, or None if it is the SNR of a spin."""
        if is_distribution(true_snr):
            return frozen("the true distribution", true_snr)
        check.non_negative("true_snr", true_snr)
        if not self.hypotheses:
            return None
        if true_snr not in (0, self.snr):
            raise ValueError(
                f"for {self}, 0 stands for H0 and {self.snr:g} for H1, but {true_snr:g} for nothing: "
                "give the true distribution of a sample in its place, such as stats.norm(0.15)"
            )
        return self.hypotheses[bool(true_snr)]

    def walk(self, true_snr: float) -> Walk:
        """Λ as a random walk at `true_snr`. By default from `drifts`: right at H0 and H1, and linear elsewhere."""
        down, up = self.drifts()
        share = check.non_negative("true_snr", true_snr) / self.snr
        if self.true_distribution(true_snr) is None and share not in (0, 1) and not self.declares_model:
            warnings.warn(
                f"{type(self).__name__} declares no model, so its drift is assumed to be linear in the SNR, as for a "
                "spin's power. Wald's formulas are wrong here if it is not: use simulate, with the true distribution",
                stacklevel=4,
            )
        variance = 2 * (-down + (up + down) * min(share, 1))
        return Walk(down + (up - down) * share, variance, variance)


def ville_thresholds(pfa: float, pmiss: float) -> tuple[float, float]:
    """log `pmiss` and -log `pfa`: a little wider than Wald's, and each guaranteed alone by Ville's inequality."""
    return math.log(pmiss), -math.log(pfa)


def require_finite(statistic: Statistic, llr: float, n: int) -> None:
    """Refuse an `llr` of that `statistic` which has overflowed within `n` samples."""
    if not math.isfinite(llr) and not statistic.can_be_certain:
        raise ValueError(f"the likelihood ratio overflows by sample {n}: the data is too large for its noise level")


def settle(instance: object, **values: object) -> None:
    """Store checked `values` on `instance`, a frozen dataclass."""
    for name, value in values.items():
        object.__setattr__(instance, name, value)


def design_snr(snr: float) -> float:
    """`snr` as a float, if a statistic can be designed for it."""
    if not 1e-30 <= check.positive("snr", snr) <= 1e30:
        raise ValueError(f"snr must lie between 1e-30 and 1e30, got {snr}")
    return float(snr)
