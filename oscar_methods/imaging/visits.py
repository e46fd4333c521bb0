"""Evidence that adds up over separate visits to one spot. docs/scan.md shows why the error rates survive the gaps."""

import math
from dataclasses import dataclass, field

import numpy as np

from oscar_lib._checks import Array
from oscar_lib.stats.base import Data, Progress, Statistic, settle

from ..stats.bank import Bank, members_of

_EARLIER, _LATEST, _INNER = 0, 1, slice(2, None)


@dataclass(frozen=True)
class Visits(Statistic):
    """The ratio of `inner`, plus all that it has given up at gaps."""

    inner: Statistic
    snr: float = field(init=False, repr=False)

    def __post_init__(self) -> None:
        settle(self, snr=self.inner.snr)

    @property
    def known_noise(self) -> float | None:
        return self.inner.known_noise

    @property
    def blockwise(self) -> bool:
        return self.inner.blockwise

    def initial_state(self) -> Array:
        """The ratio given up so far, the inner ratio, then the inner state."""
        return np.r_[0.0, 0.0, self.inner.initial_state()]

    def advance(self, state: Array, data: Data, log_b: float, log_a: float, trace: Array) -> Progress:
        earlier = float(state[_EARLIER])
        used, latest, stop = self.inner.advance(state[_INNER], data, log_b - earlier, log_a - earlier, trace)
        state[_LATEST], llr = latest, earlier + latest
        if trace.size:
            trace[:used] += earlier
        if latest >= log_a - earlier:
            llr = max(llr, log_a)  # rounded to just below it, the sum would read as H0
        return used, llr, stop

    def after_gap(self, state: Array, llr: float) -> float:
        given_up = self.inner.after_gap(state[_INNER], float(state[_LATEST]))
        state[_EARLIER] += given_up
        state[_LATEST] -= given_up
        return 0.0

    def wasted(self, state: Array) -> int:
        return self.inner.wasted(state[_INNER])

    def favoured(self, state: Array) -> Statistic | None:
        return self.inner.favoured(state[_INNER])

    def drifts(self) -> tuple[float, float]:
        return self.inner.drifts()

    def fixed_size(self, pfa: float, pmiss: float) -> int:
        return self.inner.fixed_size(pfa, pmiss)


class BankOfVisits(Bank):
    """Each member keeps its own sum. One sum of the bank's ratios would bound the miss rate for none of them."""

    def after_gap(self, state: Array, llr: float) -> float:
        members = members_of(self, state)
        for member, own, ratio in zip(members.statistics, members.states, members.ratios, strict=True):
            member.after_gap(own, ratio)
        return 0.0

    def wasted(self, state: Array) -> int:
        members = members_of(self, state)
        return max(member.wasted(own) for member, own in zip(members.statistics, members.states, strict=True))

    def favoured(self, state: Array) -> Statistic:
        member = super().favoured(state)
        assert isinstance(member, Visits)
        return member.inner


def upper_threshold(statistic: Statistic, pfa: float) -> float:
    """The level that noise alone reaches with probability at most `pfa`: -log pfa, unless the ratio overstates."""
    members = members_of(statistic)
    factor = max(member.overstatement for member in members.statistics)
    # (Σ wL)^h ≤ Σ w^h L^h for h = 1 / factor, and each L^h is a fair bet or worse.
    return factor * math.log(np.sum(members.weights ** (1 / factor)) / pfa)


def in_visits(statistic: Statistic) -> Statistic:
    """The same statistic, but one whose state keeps its evidence through `after_gap`."""
    if isinstance(statistic, Bank):
        return BankOfVisits([Visits(member) for member in statistic.members], statistic.weights)
    return Visits(statistic)
