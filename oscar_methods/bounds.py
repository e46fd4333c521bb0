"""Bounds on the SNR that hold however the run was stopped: a confidence sequence.

Let L(θ) be the likelihood ratio of a spin of SNR θ against none, and M any fixed mean of such ratios. If θ is
true, M / L(θ) is a martingale of mean 1, so by Ville's inequality it ever reaches 20 with probability at most 5%.
The bounds enclose every θ for which it is now below that, at any of the test's flip rates and phases. The paper's own
estimate of the SNR (section 2.1.2) is in `oscar_lib.chain.snr`.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import logsumexp

from oscar_lib import _checks as check
from oscar_lib._checks import Array
from oscar_lib.sprt import Stream
from oscar_lib.stats.base import NO_TRACE, Data, Statistic

from .stats.bank import Bank, members_of

#: M gives this weight to no spin, the same to the test's own ratio, and the rest to all other SNRs. It is derived: it
#: must exceed 20 / 50, so that at errors of 0.02 a verdict of H1 excludes 0, and one of H0 excludes the design SNR.
_EACH = 0.41
#: The values of θ that are tried, over the design SNR: 0, and from 0.001 to a million in steps of 0.8%.
_GRID = np.r_[0, 10 ** (np.arange(-900, 1801) / 300)]
#: Those of them whose ratios stand for "all other SNRs" in M. Any fixed choice is valid, and this one is tuned.
_OTHERS = np.flatnonzero((_GRID > 0.4) & (_GRID < 16))[::8]
#: Multiples of the design SNR at which a copy of the statistic runs, and for how many samples; tuned. By then the
#: test has found a spin that strong, or it is so long that the ratio is all but quadratic in the SNR.
_NODES = {
    1 / 4: 2**17,
    1 / 2: 2**15,
    1: math.inf,
    2: 2**15,
    4: math.inf,
    8: 2**15,
    16: 2**17,
    64: 2**14,
    256: 2**12,
    1024: 2**10,
}
#: Every θ whose log L(θ) is this close to the highest is kept, so that an approximate L never leaves the bounds empty.
_ALWAYS_KEPT = 2


@dataclass(frozen=True)
class Bounds:
    """A range that holds the true SNR.

    Parameters
    ----------
    low, high
        Its ends, as linear power ratios. `high` is infinite if the data sets no limit.
    level
        The probability with which such ranges hold the true SNR throughout a run.
    """

    low: float
    high: float
    level: float


def _at(member: Any, snr: float) -> Statistic:
    """The same statistic, designed for another SNR."""
    return replace(member, snr=snr)


def _interpolate(nodes: Array, ratios: Array, snrs: Array, scale: float) -> Array:
    """By parabolas in √(snr + scale), in which the ratio of a weak spin and that of a strong one are both quadratic."""
    known = np.sqrt(nodes + scale)
    wanted = np.sqrt(snrs + scale)
    first = np.clip(np.searchsorted(known, wanted) - 2, 0, nodes.size - 3)
    a, b, c = (known[first + k] for k in range(3))
    at_a, at_b, at_c = (ratios[first + k] for k in range(3))
    # Newton's form of the parabola through those three points.
    slope = (at_b - at_a) / (b - a)
    return at_a + (wanted - a) * (slope + (wanted - b) * ((at_c - at_b) / (c - b) - slope) / (c - a))


class SnrBounds:
    """Bounds on the SNR for a run in progress, valid at whatever moment they are read.

    A statistic whose `ratios` gives L(θ) needs nothing more. For any other, copies of it at a few SNRs run beside
    the test, and L(θ) is interpolated between them.

    Parameters
    ----------
    stream
        The run to follow, before its first sample. Give `update` the samples that it has used.

    Examples
    --------
    >>> from oscar_lib import SPRT
    >>> from oscar_lib.models import Baseband
    >>> from oscar_methods import Telegraph
    >>> stream = SPRT(Telegraph(snr=0.1, flip_prob=0.04)).start()
    >>> following = SnrBounds(stream)
    >>> (x,) = Baseband(snr=0.1, flip_prob=0.04, rng=1).draw(5000)
    >>> result = stream.update(x)
    >>> following.update((x[: result.n],))
    >>> found = following.bounds()
    >>> result.decision, 0 < found.low < 0.1 < found.high
    ('H1', True)
    """

    def __init__(self, stream: Stream) -> None:
        self.n = 0  #: samples that `update` has taken
        self._stream = stream
        self._snr = stream.test.statistic.snr
        members = members_of(stream.test.statistic).statistics
        copied = [member for member in members if member.ratios(member.initial_state(), 0, np.empty(0)) is None]
        # Members that differ only in their SNR have one shape, and share one row of L(θ).
        self._shapes = list(dict.fromkeys(_at(member, self._snr) for member in copied))
        self._copies: dict[float, Bank] = {}
        for factor in _NODES:
            needed = [_at(shape, factor * self._snr) for shape in self._shapes]
            if lacking := [statistic for statistic in needed if statistic not in members]:
                self._copies[factor] = Bank(lacking)
        self._states = {factor: bank.initial_state() for factor, bank in self._copies.items()}

    def update(self, data: Data) -> None:
        """Follow the stream through its next samples.

        Parameters
        ----------
        data
            An array for each channel, with the samples that the stream has used since the last call.
        """
        for factor, bank in self._copies.items():
            size = int(min(data[0].size, _NODES[factor] - self.n))
            if size > 0:
                bank.advance(self._states[factor], tuple(x[:size] for x in data), -math.inf, math.inf, NO_TRACE)
        self.n += data[0].size

    def state(self) -> dict[str, Any]:
        """All that must be stored to go on later.

        Returns
        -------
        dict
            Plain numbers and lists, which JSON can hold.
        """
        return {"n": self.n, "copies": [np.nan_to_num(state).tolist() for state in self._states.values()]}

    def restore(self, state: dict[str, Any]) -> None:
        """Go on from a stored state.

        Parameters
        ----------
        state
            What `state` returned, for the same statistic.
        """
        self.n = state["n"]
        self._states = dict(zip(self._copies, map(np.array, state["copies"]), strict=True))

    def _interpolated(self, snrs: Array) -> tuple[list[Array], list[float]]:
        """log L(θ) for each shape, and the computed values that it was drawn through."""
        stream = self._stream
        own = members_of(stream.test.statistic, stream.memory, stream.llr)
        known = dict(zip(own.statistics, own.ratios, strict=True))
        for factor, bank in self._copies.items():
            copies = members_of(bank, self._states[factor])
            known.update(zip(copies.statistics, copies.ratios, strict=True))
        running = [factor for factor, lifetime in _NODES.items() if self.n <= lifetime]
        nodes = self._snr * np.r_[0, running]
        reach = snrs <= 4 * nodes[-1]  # further out, nothing more is claimed
        rows = []
        computed = []
        for shape in self._shapes:
            ratios = [known[_at(shape, snr)] for snr in nodes[1:]]
            row = _interpolate(nodes, np.r_[0, ratios], snrs, shape.spin[1] + 1 / self.n)
            rows.append(np.where(reach, row, row[reach][-1]))
            computed += ratios
        return rows, computed

    def _log_ratios(self, snrs: Array) -> tuple[Array, float]:
        """log L(θ) at the most favourable flip rate and phase, and log M."""
        stream = self._stream
        members = members_of(stream.test.statistic, stream.memory)
        rows = []
        for member, state in zip(members.statistics, members.states, strict=True):
            ratios = member.ratios(state, stream.n, snrs)
            if ratios is not None:
                rows += list(ratios)
        others = [ratio for row in rows for ratio in row[_OTHERS]]
        if self._shapes:
            interpolated, computed = self._interpolated(snrs)
            rows += interpolated
            others += computed
        mean_of_others = logsumexp(others) - math.log(len(others))
        mean = logsumexp([0.0, stream.llr, mean_of_others], b=[_EACH, _EACH, 1 - 2 * _EACH])
        return np.max(rows, axis=0), mean

    def bounds(self, level: float = 0.95) -> Bounds | None:
        """The bounds after the samples used so far.

        Parameters
        ----------
        level
            The confidence level, between 0 and 1.

        Returns
        -------
        Bounds or None
            None before the first sample, and for a run whose copies did not start with it.
        """
        stream = self._stream
        if not stream.n or (self._copies and self.n != stream.n):
            return None
        snrs = self._snr * _GRID
        best, mean = self._log_ratios(snrs)
        if stream.stopped and stream.llr < 0:  # the test has ruled these out, which an approximate L(θ) might not show
            ruled_out = snrs >= self._snr
            best[ruled_out] = best[ruled_out].clip(max=stream.test.log_b)
        least = mean + math.log1p(-check.probability("level", level))
        inside = np.flatnonzero(best >= min(least, best.max() - _ALWAYS_KEPT))
        edges = np.r_[0.0, snrs, math.inf]  # each bound is the next grid point outwards
        return Bounds(float(edges[inside[0]]), float(edges[inside[-1] + 2]), level)
