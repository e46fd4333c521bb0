"""The members of a `Statistic` that only `oscar_methods` and `oscar_tool` call. A reader of the paper can skip them."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from scipy.special import ndtri

from .._checks import Array
from ..laws import spin_density


class Hooks:
    """The private base class of `Statistic`. Every member has a default, which a subclass may override."""

    # For planning: performance, calibrate and plan.

    @property
    def is_exact(self: Any) -> bool:
        """Whether Λ is exactly the log-likelihood ratio of its `hypotheses`, or of `spin` against white noise.

        Small error rates are then found by importance sampling, which is wrong for any other Λ.
        """
        return self.by_energy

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

    def passband(self: Any, omega: Array) -> tuple[Array, float]:
        """The weight that Λ gives the power at each `omega` (radians a sample), and its variance's share due to that.

        The rest comes from where its blocks or kept samples happen to fall, and no other statistic shares it.
        """
        density = self.snr * spin_density(self.spin[1], omega)
        return density / (1 + density), 1.0

    def own_fixed_size(self: Any, pfa: float, pmiss: float) -> int:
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

    def parts(self: Any, state: Array) -> list[tuple[Any, Array]]:
        """Each member of a `Bank`, with its share of `state`. Any other statistic is its own only part."""
        return [(self, state)]

    def teamed_with(self, members: Sequence[Any], log_weights: Array) -> Callable[..., Any] | None:
        """An `advance` for a `Bank` of `members` with `log_weights` that beats taking them in turn, or None."""
        return None

    # For Scan, which leaves a pixel and comes back to it.

    @property
    def overstatement(self) -> float:
        """A factor c such that noise alone lifts Λ to c·x with probability at most exp(-x), for any x."""
        return 1.0

    def after_gap(self: Any, state: Array, llr: float) -> float:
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

    def __get__(self, instance: Hooks | None, owner: type) -> Any:
        if instance is None:  # or a dataclass would take this member for its field's default value
            raise AttributeError("only an instance has this default")
        return self.member.__get__(instance, owner)


# Version 0.2.0 left these three names free, so users' subclasses may hold data under them.
for _name in ("step", "block", "ratios"):
    setattr(Hooks, _name, _Fallback(vars(Hooks)[_name]))
