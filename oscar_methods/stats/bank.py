"""One sequential test over several alternatives, for a spin of unknown bandwidth or strength."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from inspect import signature
from itertools import accumulate, pairwise

import numpy as np

from oscar_lib import _checks as check
from oscar_lib._checks import Array
from oscar_lib.stats.base import NO_TRACE, Advance, Data, Progress, Statistic, settle, ville_thresholds

from .telegraph import Telegraph
from .telegraph_kernels import combine

FLIP_PROBS = (0.001, 0.003, 0.01, 0.03, 0.1)
SNR_FACTORS = (1.0, 4.0)
_BLOCK = 2048


@dataclass(frozen=True)
class Bank(Statistic):
    """Accepts H1 on the weighted mean of its members' ratios, and H0 only when every member does.

    The false-alarm rate then holds for the bank, and the miss rate for each member
    (docs/method.md has the argument). `llr` is the log of that mean. `weights` are equal by default.
    With `Balanced` members, whose blocks differ, the largest weighted ratio stands in for the mean.
    """

    members: Sequence[Statistic]
    weights: Sequence[float] | None = None
    snr: float = field(init=False, repr=False)

    def __post_init__(self) -> None:
        members = tuple(self.members) if isinstance(self.members, Iterable) else ()
        if not members or not all(isinstance(m, Statistic) and not isinstance(m, Bank) for m in members):
            raise ValueError("a Bank needs a list of one or more statistics, none of them a Bank")
        if len({m.known_noise for m in members}) > 1:
            raise ValueError("the members of a Bank must share one noise_var, or all do without")
        weights = (1.0,) * len(members) if self.weights is None else self.weights
        if len(weights) != len(members):
            raise ValueError(f"{len(weights)} weights for {len(members)} members")
        settle(self, members=members, weights=tuple(check.positive("weights", w) for w in weights))
        settle(self, snr=self.weakest.snr)

    @classmethod
    def grid(
        cls,
        min_snr: float,
        flip_probs: Sequence[float] = FLIP_PROBS,
        snr_factors: Sequence[float] = SNR_FACTORS,
        noise_var: float | None = 1.0,
        member: Callable[..., Statistic] = Telegraph,
    ) -> "Bank":
        """Every flip probability at every multiple of `min_snr`; ``member=Filtered`` gives the paper's filters.

        A spin that flips faster than the largest of `flip_probs` is often missed.
        Weights are 1 / factor: a strong spin is found quickly even with little weight. `member` is called with
        the SNR, the flip probability and, unless it takes none (as `Balanced`), `noise_var`.
        """
        flip_probs = check.vector("flip_probs", flip_probs).tolist()
        snr_factors = check.vector("snr_factors", snr_factors).tolist()
        if min((check.positive("snr_factors", f) for f in snr_factors), default=0) != 1:
            raise ValueError(f"the smallest of snr_factors must be 1, got {list(snr_factors)}")
        min_snr, cells = check.positive("snr", min_snr), [(f, p) for f in snr_factors for p in flip_probs]
        places = [p for p in signature(member).parameters.values() if p.kind != p.KEYWORD_ONLY]
        level = () if len(places) == 2 and places[1].kind == places[1].POSITIONAL_OR_KEYWORD else (noise_var,)
        return cls([member(min_snr * f, p, *level) for f, p in cells], [1 / f for f, _ in cells])

    def __str__(self) -> str:
        return f"Bank of {len(self.members)}, whose weakest member is {self.weakest}"

    @cached_property
    def weakest(self) -> Statistic:
        """The member whose spin is slowest to show. Simulations use it unless told otherwise."""
        return min(self.members, key=lambda member: member.drifts()[1])

    @cached_property
    def _log_weights(self) -> Array:
        weights = np.array(self.weights)
        return np.log(weights / weights.sum())

    @cached_property
    def _slots(self) -> list[slice]:
        sizes = (member.initial_state().size for member in self.members)
        return [slice(a, b) for a, b in pairwise(accumulate(sizes, initial=len(self.members)))]

    @property
    def known_noise(self) -> float | None:
        return self.members[0].known_noise

    @property
    def spin(self) -> tuple[str, float]:
        return self.weakest.spin

    @property
    def is_exact(self) -> bool:
        return False

    @cached_property
    def blockwise(self) -> bool:
        return any(member.blockwise for member in self.members)

    @property
    def cost(self) -> int:
        return len(self.members)

    def thresholds(self, pfa: float, pmiss: float) -> tuple[float, float]:
        return ville_thresholds(pfa, pmiss)

    def initial_state(self) -> Array:
        """The members' ratios, then their states."""
        return np.concatenate([np.zeros(len(self.members)), *(m.initial_state() for m in self.members)])

    def advance(self, state: Array, data: Data, log_b: float, log_a: float, trace: Array) -> Progress:
        if self._team:
            return self._team(state, data, log_b, log_a, trace)
        done, stop = 0, False
        while done < data[0].size and not stop:
            done += 0 if trace.size else self._pass_quietly(state, tuple(x[done:] for x in data), log_b, log_a)
            if done == data[0].size:
                ratios = state[: len(self.members)].reshape(-1, 1)
                return done, combine(ratios, self._log_weights, not self.blockwise, log_b, log_a, NO_TRACE)[1], False
            used, llr, stop = self._look(
                state, tuple(x[done : done + _BLOCK] for x in data), log_b, log_a, trace[done:]
            )
            done += used
        return done, llr, stop

    def _look(self, state: Array, block: Data, log_b: float, log_a: float, trace: Array) -> Progress:
        """Follow every member through every sample, as a decision may be near."""
        before, paths = state.copy(), np.full((len(self.members), block[0].size), math.nan)
        for (member, memory), path in zip(self.parts(state), paths, strict=True):
            member.advance(memory, block, -math.inf, math.inf, path)
        used, llr, stop = combine(paths, self._log_weights, not self.blockwise, log_b, log_a, trace)
        if used < block[0].size:  # leave the members where the test stopped
            state[:] = before
            self._pass_quietly(state, tuple(x[:used] for x in block), -math.inf, math.inf)
        state[: len(self.members)] = paths[:, used - 1]
        return used, llr, stop

    @cached_property
    def _team(self) -> Advance | None:
        return self.members[0].teamed_with(self.members, self._log_weights)

    def _pass_quietly(self, state: Array, data: Data, log_b: float, log_a: float) -> int:
        """Advance without recording paths, while log A is out of reach and the leader stays above log B."""
        for start in range(0, data[0].size, _BLOCK):
            after, block = state.copy(), tuple(x[start : start + _BLOCK] for x in data)
            order = np.argsort(-state[: len(self.members)])
            for k in order:
                low = log_b if k == order[0] else -math.inf
                high = log_a - self.blockwise * self._log_weights[k] - 1e-9
                _, after[k], stop = self.members[k].advance(after[self._slots[k]], block, low, high, NO_TRACE)
                if stop or not after[k] < high:
                    return start
            state[:] = after
        return data[0].size

    def parts(self, state: Array) -> list[tuple[Statistic, Array]]:
        return [(member, state[slot]) for member, slot in zip(self.members, self._slots, strict=True)]

    def favoured(self, state: Array) -> Statistic:
        return self.members[int(state[: len(self.members)].argmax())]

    def drifts(self) -> tuple[float, float]:
        return self.weakest.drifts()

    def own_fixed_size(self, pfa: float, pmiss: float) -> int:
        """That of the slowest member: by then the others add little to either error."""
        return max(member.own_fixed_size(pfa, pmiss) for member in self.members)

    def fixed_size(self, pfa: float, pmiss: float) -> int:
        return self.weakest.fixed_size(pfa, pmiss)


@dataclass(frozen=True, eq=False)
class Members:
    """A statistic taken apart by `members_of`. Every attribute has one entry for each member.

    Attributes
    ----------
    statistics
        The members themselves.
    weights
        Their weights, which sum to 1.
    ratios
        Each member's own log-likelihood ratio. Empty if no state was given.
    states
        Each member's own state. These are views, so writing to one changes the state that was taken apart.
        Empty if no state was given.
    """

    statistics: Sequence[Statistic]
    weights: Array
    ratios: Array
    states: Sequence[Array]


def members_of(statistic: Statistic, state: Array | None = None, llr: float = math.nan) -> Members:
    """Take a `Bank` apart. Any other statistic is its own only member, so a caller needs no second case.

    Parameters
    ----------
    statistic
        Any statistic.
    state
        Its state, such as ``stream.memory``, if the members' ratios or states are wanted.
    llr
        Its log-likelihood ratio in that state. A bank keeps its members' ratios in its state, but a single
        statistic need not keep its own, so give this whenever `Members.ratios` is read.

    Returns
    -------
    Members
        The members, their weights, and each one's ratio and state.

    Examples
    --------
    >>> from oscar_lib import SPRT
    >>> bank = Bank([Telegraph(0.1, 0.01), Telegraph(0.4, 0.01)], weights=[3, 1])
    >>> stream = SPRT(bank).start()
    >>> _ = stream.update([0.0, 0.0])
    >>> members = members_of(bank, stream.memory, stream.llr)
    >>> members.weights.round(2), members.ratios.round(2)
    (array([0.75, 0.25]), array([-0.1, -0.4]))
    """
    if isinstance(statistic, Bank):
        statistics = statistic.members
        weights = np.exp(statistic._log_weights)
    else:
        statistics = (statistic,)
        weights = np.ones(1)
    if state is None:
        return Members(statistics, weights, np.empty(0), ())
    if isinstance(statistic, Bank):
        return Members(statistics, weights, state[: len(statistics)], [state[slot] for slot in statistic._slots])
    return Members(statistics, weights, np.array([llr]), [state])
