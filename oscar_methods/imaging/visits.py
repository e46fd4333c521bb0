"""Evidence that adds up over separate visits to one pixel.

Each visit starts afresh, and the visits' likelihood ratios multiply, so their logarithms add:

    Λ = Λ(first visit) + Λ(second visit) + ...

docs/scan.md shows why both error rates survive the gaps between visits.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from oscar_lib._checks import Array
from oscar_lib.sprt import SPRT
from oscar_lib.stats.base import Data, Progress, Statistic, settle

from ..stats.bank import Bank, members_of

# The entries of the state of `Visits`. Stored scans hold them in this order.
_EARLIER = 0  # the part of the log-likelihood ratio that the inner statistic has given up at gaps
_LATEST = 1  # the part that it still holds
_INNER = slice(2, None)  # its state


@dataclass(frozen=True)
class Visits(Statistic):
    """A statistic whose log-likelihood ratio lasts through gaps in the record.

    Parameters
    ----------
    inner
        The statistic within a visit. What it gives up in `after_gap` is kept here, and added to its later ratios.
    """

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
        return np.concatenate([np.zeros(_INNER.start), self.inner.initial_state()])

    def advance(self, state: Array, data: Data, log_b: float, log_a: float, trace: Array) -> Progress:
        """Advance `inner`, between thresholds that are moved by the evidence of the earlier visits."""
        earlier = float(state[_EARLIER])
        used, latest, stop = self.inner.advance(state[_INNER], data, log_b - earlier, log_a - earlier, trace)
        state[_LATEST] = latest
        llr = earlier + latest
        if trace.size:
            trace[:used] += earlier
        if latest >= log_a - earlier:
            llr = max(llr, log_a)  # if the sum were rounded to just below log A, it would be read as H0
        return used, llr, stop

    def after_gap(self, state: Array, llr: float) -> float:
        """Keep what `inner` gives up, so that nothing is given up here."""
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
    """A `Bank` whose members are `Visits`, so that each keeps its own sum over the visits.

    One sum of the bank's own ratios would bound the miss rate for none of its members.
    """

    def after_gap(self, state: Array, llr: float) -> float:
        """Tell every member of the gap. None of them gives anything up."""
        members = members_of(self, state)
        for member, own, ratio in zip(members.statistics, members.states, members.ratios, strict=True):
            member.after_gap(own, ratio)
        return 0.0

    def wasted(self, state: Array) -> int:
        """The most that any member would waste."""
        members = members_of(self, state)
        return max(member.wasted(own) for member, own in zip(members.statistics, members.states, strict=True))

    def favoured(self, state: Array) -> Statistic:
        """The favoured member, as the user gave it."""
        member = super().favoured(state)
        assert isinstance(member, Visits)
        return member.inner


def in_visits(statistic: Statistic) -> Statistic:
    """Make a statistic keep its evidence through gaps.

    Parameters
    ----------
    statistic
        Any statistic, or a bank of them.

    Returns
    -------
    Statistic
        One with the same ratio within a visit, whose `after_gap` loses no evidence.
    """
    if isinstance(statistic, Bank):
        return BankOfVisits([Visits(member) for member in statistic.members], statistic.weights)
    return Visits(statistic)


def pixel_test(test: SPRT, pixels: int) -> SPRT:
    """The test at each pixel of an image.

    Parameters
    ----------
    test
        Its `pfa` is for any false spin in the whole image.
    pixels
        Their number.

    Returns
    -------
    SPRT
        With its share of `pfa`, and thresholds that hold in any order of visits.
    """
    pfa = test.pfa / pixels
    return replace(test, pfa=pfa, thresholds=(math.log(test.pmiss), upper_threshold(test.statistic, pfa)))


def upper_threshold(statistic: Statistic, pfa: float) -> float:
    """The level that noise alone lifts the log-likelihood ratio to, with a given probability at most.

    For a true likelihood ratio this is -log pfa, by Ville's inequality. Suppose instead that the members' ratios L
    overstate the evidence by a factor c, and let h = 1 / c. Then each L^h has a mean of at most 1 without a spin, and
    (Σ w L)^h ≤ Σ w^h L^h. So the level is c log(Σ w^h / pfa).

    Parameters
    ----------
    statistic
        Any statistic, or a bank of them with the weights w.
    pfa
        The allowed probability of a false alarm.

    Returns
    -------
    float
        The upper threshold, log A.
    """
    members = members_of(statistic)
    factor = max(member.overstatement for member in members.statistics)
    return factor * math.log(np.sum(members.weights ** (1 / factor)) / pfa)
