"""One sequential test over several alternatives, for a spin of unknown flip rate or strength.

The paper's conclusion (section 4) asks for an SPRT on a bank of filters. This is our answer. Let the members have the
likelihood ratios L₁ … L_K, and weights w₁ … w_K that sum to 1. The bank accepts

    H1  as soon as  Σ wₖ Lₖ ≥ 1 / pfa,
    H0  as soon as  every Lₖ ≤ pmiss.

By Ville's inequality the false-alarm rate then holds for the bank as a whole, and the miss rate for the spin of each
member (docs/method.md has the argument). The bank's own log-likelihood ratio is log Σ wₖ Lₖ:

>>> slow, fast, samples = Telegraph(0.5, 0.01), Telegraph(0.5, 0.3), [0.9, 1.3, -0.2]
>>> np.log(0.75 * np.exp(slow.llr(samples)) + 0.25 * np.exp(fast.llr(samples))).round(4)
array([-0.0599,  0.3571,  0.0024])
>>> Bank([slow, fast], weights=[3, 1]).llr(samples).round(4)
array([-0.0599,  0.3571,  0.0024])

A bank's state holds its K members' log-likelihood ratios, and then each member's own state in turn. Only this file
relies on that order; other code takes a bank apart with `members_of`.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from inspect import Parameter, signature
from itertools import accumulate, pairwise

import numpy as np

from oscar_lib import _checks as check
from oscar_lib._checks import Array
from oscar_lib.stats.base import NO_TRACE, Advance, Data, Progress, Statistic, settle, ville_thresholds

from . import telegraph_kernels as kernels
from .telegraph import Telegraph

#: The default grid. It was chosen, not derived; notebook 10 measures the loss between its flip probabilities.
FLIP_PROBS = (0.001, 0.003, 0.01, 0.03, 0.1)
SNR_FACTORS = (1.0, 4.0)
_STRETCH = 2048  # samples that each member takes in its turn; this was chosen for speed
_MARGIN = 1e-9  # far more than the rounding error of a weighted mean, so that no crossing of log A is overlooked


@dataclass(frozen=True)
class Bank(Statistic):
    """Several statistics on the same samples, each designed for another spin.

    It accepts H1 on the weighted mean of its members' likelihood ratios, and H0 only when every member does. `grid`
    makes the usual bank.

    Parameters
    ----------
    members
        One or more statistics, none of them a bank. They must share one `noise_var`, or all do without.
    weights
        A positive weight for each member; only their proportions matter. By default they are equal. A member of
        weight w needs log(1/w) more evidence to find its spin than it would alone.

    Notes
    -----
    The blocks of `Balanced` members end at different samples, so their ratios cannot be averaged. For such members
    the largest of the weighted ratios takes the place of their sum.

    Examples
    --------
    >>> from oscar_lib import SPRT
    >>> from oscar_lib.models import Baseband
    >>> (x,) = Baseband(snr=0.1, flip_prob=0.01, rng=1).draw(5000)
    >>> result = SPRT(Bank.grid(min_snr=0.1)).run(x)
    >>> result.decision, result.n
    ('H1', 122)
    """

    members: Sequence[Statistic]
    weights: Sequence[float] | None = None
    snr: float = field(init=False, repr=False)  #: the design SNR of the `weakest` member

    def __post_init__(self) -> None:
        members = tuple(self.members) if isinstance(self.members, Iterable) else ()
        if not members or not all(isinstance(m, Statistic) and not isinstance(m, Bank) for m in members):
            raise ValueError("a Bank needs a list of one or more statistics, none of them a Bank")
        if len({member.known_noise for member in members}) > 1:
            raise ValueError("the members of a Bank must share one noise_var, or all do without")
        weights = (1.0,) * len(members) if self.weights is None else self.weights
        if len(weights) != len(members):
            raise ValueError(f"{len(weights)} weights for {len(members)} members")
        settle(self, members=members, weights=tuple(check.positive("weights", weight) for weight in weights))
        settle(self, snr=self.weakest.snr, hypotheses=self.weakest.hypotheses)

    @classmethod
    def grid(
        cls,
        min_snr: float,
        flip_probs: Sequence[float] = FLIP_PROBS,
        snr_factors: Sequence[float] = SNR_FACTORS,
        noise_var: float | None = 1.0,
        member: Callable[..., Statistic] = Telegraph,
    ) -> "Bank":
        """A bank with a member for every flip probability, at every multiple of the least SNR.

        Parameters
        ----------
        min_snr
            The SNR of the weakest spin to detect, as a linear power ratio.
        flip_probs
            Flip probabilities per sample. A spin that flips faster than the largest of them is often missed.
        snr_factors
            Multiples of `min_snr`, of which the smallest must be 1. A member's weight is 1 / factor, since a strong
            spin is found quickly even with little weight.
        noise_var
            The variance of the noise, in the squared unit of the samples, or None if it is unknown.
        member
            Makes one member. It is called with the SNR, the flip probability and `noise_var`. The last is left out
            if it takes only two positional arguments, as `Balanced` does. ``member=Filtered`` gives a bank of the
            paper's filters. Set other options with `functools.partial`.

        Returns
        -------
        Bank
            Its members are in the order of `snr_factors`, and within each factor in the order of `flip_probs`.

        Examples
        --------
        >>> bank = Bank.grid(0.1, flip_probs=[0.01, 0.1], snr_factors=[1, 4])
        >>> [(member.snr, member.flip_prob) for member in bank.members]
        [(0.1, 0.01), (0.1, 0.1), (0.4, 0.01), (0.4, 0.1)]
        """
        flip_probs = check.vector("flip_probs", flip_probs).tolist()
        snr_factors = check.vector("snr_factors", snr_factors).tolist()
        if min((check.positive("snr_factors", factor) for factor in snr_factors), default=0) != 1:
            raise ValueError(f"the smallest of snr_factors must be 1, got {list(snr_factors)}")
        min_snr = check.positive("snr", min_snr)
        noise_level = (noise_var,) if _takes_noise_var(member) else ()
        cells = [(factor, flip_prob) for factor in snr_factors for flip_prob in flip_probs]
        members = [member(min_snr * factor, flip_prob, *noise_level) for factor, flip_prob in cells]
        return cls(members, weights=[1 / factor for factor, _ in cells])

    def __str__(self) -> str:
        return f"Bank of {len(self.members)}, whose weakest member is {self.weakest}"

    @cached_property
    def weakest(self) -> Statistic:
        """The member whose spin is slowest to show. Simulations use that spin unless they are told otherwise."""
        return min(self.members, key=lambda member: (member.drifts()[1], member.snr))

    @cached_property
    def _log_weights(self) -> Array:
        weights = np.array(self.weights)
        return np.log(weights / weights.sum())

    @property
    def known_noise(self) -> float | None:
        return self.members[0].known_noise

    @property
    def spin(self) -> tuple[str, float]:
        """That of the `weakest` member."""
        return self.weakest.spin

    @property
    def declares_model(self) -> bool:
        return self.weakest.declares_model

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
        """log `pmiss` and -log `pfa`. Wald's thresholds would not do, since the bank stops by two different rules."""
        return ville_thresholds(pfa, pmiss)

    def drifts(self) -> tuple[float, float]:
        """Those of the `weakest` member, under H0 and under H1."""
        return self.weakest.drifts()

    def fixed_size(self, pfa: float, pmiss: float) -> int:
        """That of the `weakest` member, in samples."""
        return self.weakest.fixed_size(pfa, pmiss)

    def own_fixed_size(self, pfa: float, pmiss: float) -> int:
        """That of the slowest member, in samples. By then the others add little to either error."""
        return max(member.own_fixed_size(pfa, pmiss) for member in self.members)

    # The state

    def initial_state(self) -> Array:
        """The members' log-likelihood ratios, then their states."""
        return np.concatenate([np.zeros(len(self.members)), *(member.initial_state() for member in self.members)])

    def _ratios(self, state: Array) -> Array:
        """A view of the members' log-likelihood ratios in `state`."""
        return state[: len(self.members)]

    @cached_property
    def _slots(self) -> list[slice]:
        """Where each member's own state lies in the bank's."""
        sizes = (member.initial_state().size for member in self.members)
        return [slice(start, end) for start, end in pairwise(accumulate(sizes, initial=len(self.members)))]

    def parts(self, state: Array) -> list[tuple[Statistic, Array]]:
        return [(member, state[slot]) for member, slot in zip(self.members, self._slots, strict=True)]

    def favoured(self, state: Array) -> Statistic:
        """The member with the highest likelihood ratio in `state`, whatever its weight."""
        return self.members[int(self._ratios(state).argmax())]

    # Taking samples

    def advance(self, state: Array, data: Data, log_b: float, log_a: float, trace: Array) -> Progress:
        """Advance every member, and stop by the bank's rule; see `Statistic.advance`.

        Recording each member's ratio at every sample is slow, so that is done only where a decision may be near.
        """
        if self._team:
            return self._team(state, data, log_b, log_a, trace)
        done = 0
        stop = False
        while done < data[0].size and not stop:
            if not trace.size:
                done += self._advance_while_safe(state, tuple(x[done:] for x in data), log_b, log_a)
            if done == data[0].size:
                _, llr, _ = self._combine(self._ratios(state).reshape(-1, 1), log_b, log_a, NO_TRACE)
                return done, llr, False
            stretch = tuple(x[done : done + _STRETCH] for x in data)
            used, llr, stop = self._advance_sample_by_sample(state, stretch, log_b, log_a, trace[done:])
            done += used
        return done, llr, stop

    @cached_property
    def _team(self) -> Advance | None:
        """A faster `advance`, if the members have one kernel for all of them."""
        models = [member.kernel_model for member in self.members if type(member) is Telegraph]
        if len(models) == len(self.members):
            return partial(_advance_telegraphs, np.array(models), self._log_weights)
        return self.members[0].teamed_with(self.members, self._log_weights)

    def _combine(self, paths: Array, log_b: float, log_a: float, trace: Array) -> Progress:
        """The bank's rule, along `paths`: a row of log-likelihood ratios for each member."""
        return kernels.combine(paths, self._log_weights, not self.blockwise, log_b, log_a, trace)

    def _advance_sample_by_sample(
        self, state: Array, stretch: Data, log_b: float, log_a: float, trace: Array
    ) -> Progress:
        """Follow every member through every sample of a stretch, and leave them where the bank stops."""
        before = state.copy()
        paths = np.full((len(self.members), stretch[0].size), math.nan)
        for member, slot, path in zip(self.members, self._slots, paths, strict=True):
            member.advance(state[slot], stretch, -math.inf, math.inf, path)
        used, llr, stop = self._combine(paths, log_b, log_a, trace)
        if used < stretch[0].size:  # the members went too far, so take them again up to the decision
            state[:] = before
            self._advance_while_safe(state, tuple(x[:used] for x in stretch), -math.inf, math.inf)
        self._ratios(state)[:] = paths[:, used - 1]
        return used, llr, stop

    def _advance_while_safe(self, state: Array, data: Data, log_b: float, log_a: float) -> int:
        """Take whole stretches for as long as the bank cannot have stopped in them. Returns the samples taken.

        It cannot have accepted H0 if the leading member stayed above log B. It cannot have accepted H1 if every
        member stayed below the level at which it could lift the bank to log A.
        """
        for start in range(0, data[0].size, _STRETCH):
            stretch = tuple(x[start : start + _STRETCH] for x in data)
            after = state.copy()
            ratios = self._ratios(after)
            best_first = np.argsort(-ratios)
            for k in best_first:
                floor = log_b if k == best_first[0] else -math.inf
                ceiling = log_a - self._log_weights[k] if self.blockwise else log_a
                ceiling -= _MARGIN
                _, ratios[k], stop = self.members[k].advance(after[self._slots[k]], stretch, floor, ceiling, NO_TRACE)
                if stop or not ratios[k] < ceiling:
                    return start
            state[:] = after
        return data[0].size


def _takes_noise_var(member: Callable[..., Statistic]) -> bool:
    """False if `member` takes exactly two positional arguments, the SNR and the flip probability."""
    kinds = [p.kind for p in signature(member).parameters.values() if p.kind != Parameter.KEYWORD_ONLY]
    return len(kinds) != 2 or kinds[1] != Parameter.POSITIONAL_OR_KEYWORD


def _advance_telegraphs(
    models: Array, log_weights: Array, state: Array, data: Data, log_b: float, log_a: float, trace: Array
) -> Progress:
    """`Bank.advance` in one kernel, for members that are all `Telegraph`. `models` has a row for each."""
    ratios = state[: len(models)]
    states = state[len(models) :].reshape(-1, kernels.STATE_SIZE)
    team = (ratios, states, models, log_weights)
    return kernels.advance_team(*kernels.in_phase_and_quadrature(data), team, log_b, log_a, trace)


class Members:
    """A statistic taken apart by `members_of`, which describes the arguments. Each property has one entry a member."""

    def __init__(self, statistic: Statistic, state: Array | None, llr: float) -> None:
        self._whole = statistic
        self._state = state
        self._llr = llr

    @property
    def statistics(self) -> Sequence[Statistic]:
        """The members themselves."""
        if isinstance(self._whole, Bank):
            return self._whole.members
        return (self._whole,)

    @property
    def weights(self) -> Array:
        """Their weights, which sum to 1."""
        if isinstance(self._whole, Bank):
            return np.exp(self._whole._log_weights)
        return np.ones(1)

    @property
    def ratios(self) -> Array:
        """Each member's own log-likelihood ratio. Empty if no state was given."""
        if self._state is None:
            return np.empty(0)
        if isinstance(self._whole, Bank):
            return self._whole._ratios(self._state)
        return np.array([self._llr])

    @property
    def states(self) -> Sequence[Array]:
        """Each member's own state, as a view of the whole one. Empty if no state was given."""
        if self._state is None:
            return []
        return [own for _, own in self._whole.parts(self._state)]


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
    return Members(statistic, state, llr)
