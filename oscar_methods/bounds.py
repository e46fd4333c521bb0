"""Bounds on the SNR that hold however the run was stopped: a confidence sequence.

Let L(θ) be the likelihood ratio of a spin of SNR θ against none, and M any fixed mean of such ratios. If θ is
true, M / L(θ) is a martingale of mean 1, so by Ville's inequality it ever reaches 20 with probability at most 5%.
The bounds enclose every θ for which it is now below that, at any of the test's flip rates and phases.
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

# M gives this weight to no spin, the same to the test's own ratio, and the rest to all other SNRs. At errors of
# 0.02 a verdict of H1 then excludes 0, and one of H0 the design SNR.
_EACH = 0.41
_GRID = np.r_[0, 10 ** (np.arange(-900, 1801) / 300)]  # in units of the design SNR
#: Multiples of the design SNR at which the ratio is computed, and for how many samples. By then the test has
#: found a spin that strong, or it is so long that the ratio is all but quadratic in the SNR.
_NODES = {1 / 4: 2**17, 1 / 2: 2**15, 1: math.inf, 2: 2**15, 4: math.inf, 8: 2**15}
_NODES |= {16: 2**17, 64: 2**14, 256: 2**12, 1024: 2**10}


@dataclass(frozen=True)
class Bounds:
    """`high` is infinite if the data sets no limit."""

    low: float
    high: float
    level: float


def _at(member: Any, snr: float) -> Statistic:
    return replace(member, snr=snr)


def _interpolate(nodes: Array, ratios: Array, snrs: Array, scale: float) -> Array:
    """By parabolas in √(snr + scale), in which the ratio of a weak spin and that of a strong one are both quadratic."""
    known, wanted = np.sqrt(nodes + scale), np.sqrt(snrs + scale)
    first = np.clip(np.searchsorted(known, wanted) - 2, 0, nodes.size - 3)
    (a, b, c), (at_a, at_b, at_c) = ([x[first + k] for k in range(3)] for x in (known, ratios))
    slope = (at_b - at_a) / (b - a)
    return at_a + (wanted - a) * (slope + (wanted - b) * ((at_c - at_b) / (c - b) - slope) / (c - a))


class SnrBounds:
    """Follows a `Stream`. Give `update` the samples that the stream has used.

    A statistic with a method ``ratios(state, n, snrs)`` knows L(θ), a row for each phase. For any other, copies
    of it at a few SNRs run beside the test, and L(θ) is interpolated between them.
    """

    def __init__(self, stream: Stream) -> None:
        self._stream, self._snr, self.n = stream, stream.test.statistic.snr, 0
        members = members_of(stream.test.statistic).statistics
        copied = [m for m in members if m.ratios(m.initial_state(), 0, np.empty(0)) is None]
        self._shapes = list(dict.fromkeys(_at(m, self._snr) for m in copied))
        lacking = {f: [m for shape in self._shapes if (m := _at(shape, f * self._snr)) not in members] for f in _NODES}
        self._copies = {factor: Bank(copies) for factor, copies in lacking.items() if copies}
        self._states = {factor: bank.initial_state() for factor, bank in self._copies.items()}

    def update(self, data: Data) -> None:
        for factor, bank in self._copies.items():
            if (size := int(min(data[0].size, _NODES[factor] - self.n))) > 0:
                bank.advance(self._states[factor], tuple(x[:size] for x in data), -math.inf, math.inf, NO_TRACE)
        self.n += data[0].size

    def state(self) -> dict[str, Any]:
        return {"n": self.n, "copies": [np.nan_to_num(state).tolist() for state in self._states.values()]}

    def restore(self, state: dict[str, Any]) -> None:
        self.n, self._states = state["n"], dict(zip(self._copies, map(np.array, state["copies"]), strict=True))

    def _interpolated(self, snrs: Array) -> tuple[list[Array], list[float]]:
        """log L(θ) for each flip rate, and its computed values."""
        stream, factors = self._stream, [factor for factor, lifetime in _NODES.items() if self.n <= lifetime]
        own = members_of(stream.test.statistic, stream.memory, stream.llr)
        known = dict(zip(own.statistics, own.ratios, strict=True))
        for factor, bank in self._copies.items():
            copies = members_of(bank, self._states[factor])
            known.update(zip(copies.statistics, copies.ratios, strict=True))
        nodes, rows, computed = self._snr * np.r_[0, factors], [], []
        for shape in self._shapes:
            ratios = [known[_at(shape, snr)] for snr in nodes[1:]]
            row = _interpolate(nodes, np.r_[0, ratios], snrs, shape.spin[1] + 1 / self.n)
            reach = snrs <= 4 * nodes[-1]  # further out, nothing more is claimed
            rows.append(np.where(reach, row, row[reach][-1]))
            computed += ratios
        return rows, computed

    def bounds(self, level: float = 0.95) -> Bounds | None:
        """None before the first sample, and for a run whose copies did not start with it."""
        stream, snrs, rows = self._stream, self._snr * _GRID, []
        if not stream.n or (self._copies and self.n != stream.n):
            return None
        members = members_of(stream.test.statistic, stream.memory)
        for member, state in zip(members.statistics, members.states, strict=True):
            if (ratios := member.ratios(state, stream.n, snrs)) is not None:
                rows += list(ratios)
        others = [ratio for row in rows for ratio in row[(_GRID > 0.4) & (_GRID < 16)][::8]]
        if self._shapes:
            interpolated, computed = self._interpolated(snrs)
            rows, others = rows + interpolated, others + computed
        mean = logsumexp([0.0, stream.llr, logsumexp(others) - math.log(len(others))], b=[_EACH, _EACH, 1 - 2 * _EACH])
        best = np.max(rows, axis=0)
        if stream.stopped and stream.llr < 0:  # what an approximate L(θ) might not show
            best[snrs >= self._snr] = best[snrs >= self._snr].clip(max=stream.test.log_b)
        inside = np.flatnonzero(best >= min(mean + math.log1p(-check.probability("level", level)), best.max() - 2))
        edges = np.r_[0.0, snrs, math.inf]  # the next grid point outwards
        return Bounds(float(edges[inside[0]]), float(edges[inside[-1] + 2]), level)
