"""What the rest of the library needs to know about a statistic.

Throughout, Λ is the log-likelihood ratio of H1 (a spin) against H0 (none), and an SNR is a linear power ratio.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from .. import _checks as check
from .._checks import Array
from ..laws import spin_density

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


class Statistic(ABC):
    """A log-likelihood ratio Λ that is updated sample by sample.

    A new statistic is a frozen dataclass with a field `snr`, the SNR that it is designed for, and **five members**:
    `known_noise`, `initial_state`, `advance`, `drifts` and `fixed_size`. All the others have defaults.

    ===================  ==============================================================================
    Who calls them       Members with a default
    ===================  ==============================================================================
    You, and `SPRT`      `llr`, `channels`, `names`, `samples`, `thresholds`, `favoured`
    `simulate`, theory   `spin`, `by_energy`, `walk`
    Planning             `is_exact`, `cost`, `step`, `block`, `phases`, `passband`, `own_fixed_size`
    `Bank`               `blockwise`, `parts`, `teamed_with`
    `Scan`               `overstatement`, `after_gap`, `wasted`
    `detect`             `ratios`, `slowdown`
    ===================  ==============================================================================

    The last four rows serve `oscar_methods` and `oscar_tool`. A reader of the paper can skip them.
    """

    snr: float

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
            require_finite(last, used)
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

    def walk(self, true_snr: float) -> Walk:
        """Λ as a random walk at `true_snr`. By default from `drifts`: right at H0 and H1, and linear elsewhere."""
        down, up = self.drifts()
        share = check.non_negative("true_snr", true_snr) / self.snr
        variance = 2 * (-down + (up + down) * min(share, 1))
        return Walk(down + (up - down) * share, variance, variance)

    # For planning: performance, calibrate and plan.

    @property
    def is_exact(self) -> bool:
        """Whether Λ is exactly the log-likelihood ratio of `spin` against white noise."""
        return True

    @property
    def cost(self) -> int:
        """Work per sample, relative to a single statistic."""
        return 1

    @property
    def step(self) -> int:
        """Samples taken for each one that is kept, if it subsamples."""
        return 1

    @property
    def block(self) -> int:
        """Samples in each block, if it is `blockwise`. Otherwise 0."""
        return 0

    @property
    def phases(self) -> int:
        """How many phases of the spin it tries. If several, their Λ are the last entries of its state."""
        return 1

    def passband(self, omega: Array) -> tuple[Array, float]:
        """The weight that Λ gives the power at each `omega` (radians a sample), and its variance's share due to that.

        The rest comes from where its blocks or kept samples happen to fall, and no other statistic shares it.
        """
        density = self.snr * spin_density(self.spin[1], omega)
        return density / (1 + density), 1.0

    def own_fixed_size(self, pfa: float, pmiss: float) -> int:
        """Samples that a fixed-size test on this same Λ needs for the error probabilities `pfa` and `pmiss`.

        By default this is approximate: it takes Λ to be Gaussian, with a variance of twice the size of its mean.
        """
        if self.by_energy:
            return self.fixed_size(pfa, pmiss)
        down, up = self.drifts()
        tails = -ndtri(pfa) * math.sqrt(-2 * down) - ndtri(pmiss) * math.sqrt(2 * up)
        return max(math.ceil((tails / (up - down)) ** 2), 1)

    # For Bank.

    @property
    def blockwise(self) -> bool:
        """Whether exp Λ is a martingale only from the end of one of its own blocks to the next.

        A `Bank` cannot average such ratios, because its members' blocks end at different samples.
        """
        return False

    def parts(self, state: Array) -> list[tuple["Statistic", Array]]:
        """Each member of a `Bank`, with its share of `state`. Any other statistic is its own only part."""
        return [(self, state)]

    def teamed_with(self, members: Sequence["Statistic"], log_weights: Array) -> Advance | None:
        """An `advance` for a `Bank` of `members` with `log_weights` that beats taking them in turn, or None."""
        return None

    # For Scan, which leaves a pixel and comes back to it.

    @property
    def overstatement(self) -> float:
        """A factor c such that noise alone lifts Λ to c·x with probability at most exp(-x), for any x."""
        return 1.0

    def after_gap(self, state: Array, llr: float) -> float:
        """Drop from `state` what a gap in the record makes stale, and return the part of `llr` that went with it.

        By default that is everything. The caller adds these parts up, for each member of a `Bank` apart.
        """
        state[:] = self.initial_state()
        return llr

    def wasted(self, state: Array) -> int:
        """How many of the samples behind `state` would count for nothing, if a gap came next."""
        return 0

    # For detect's report.

    def ratios(self, state: Array, n: int, snrs: Array) -> Array | None:
        """Λ of the `n` samples behind `state`, had it been designed for each of `snrs`, with a row for each phase.

        None if `state` does not tell. Bounds on the SNR then run copies of the statistic beside the test.
        """
        return None

    def slowdown(self, state: Array) -> float:
        """About how many times longer the noise behind `state` makes the test than white noise would."""
        return 1.0


class _Fallback:
    """A default member that gives way to a subclass's own field or attribute of the same name."""

    def __init__(self, member: Any) -> None:
        self.member = member

    def __get__(self, instance: Statistic | None, owner: type) -> Any:
        if instance is None:  # or a dataclass would take this member for its field's default value
            raise AttributeError("only an instance has this default")
        return self.member.__get__(instance, owner)


# Version 0.2.0 left these three names free, so users' subclasses may hold data under them.
for _name in ("step", "block", "ratios"):
    setattr(Statistic, _name, _Fallback(vars(Statistic)[_name]))


def ville_thresholds(pfa: float, pmiss: float) -> tuple[float, float]:
    """log `pmiss` and -log `pfa`: a little wider than Wald's, and each guaranteed alone by Ville's inequality."""
    return math.log(pmiss), -math.log(pfa)


def require_finite(llr: float, n: int) -> None:
    """Refuse an `llr` that has overflowed within `n` samples."""
    if not math.isfinite(llr):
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
