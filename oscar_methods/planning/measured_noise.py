"""Plans for a spin of a given size in the noise of a pilot recording.

The real statistic, a `BalancedSignal`, is run on simulated records: Gaussian noise with the pilot's spectrum, plus a
spin that has passed the filter which that spectrum shows. It therefore meets the pilot's colour and lines, and has to
learn them, as it will in the experiment. The records are on a grid of samples as coarse as the spin allows.

As in white noise, a short test is simulated whole, and a long one in `strides` from a sample of its scores.

`python benchmarks/planning.py pilot` compares such plans with whole runs on independently generated noise.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from oscar_lib import physical
from oscar_lib._checks import Array
from oscar_lib._display import duration
from oscar_lib.simulation import Simulation
from oscar_lib.sprt import SPRT, Result
from oscar_lib.stats.base import Data, Statistic

from ..spectrum import Spectrum
from ..stats.balanced import Balanced
from ..stats.balanced_signal import BalancedSignal
from ..stats.bank import Bank, members_of
from . import balanced_scores, fixed_sizes, ratio_paths, results, strides
from .passbands import coarser_flip_prob
from .pilot import PilotNoise, Source
from .ratio_paths import BrownianRatio, MovingTest
from .results import Performance

#: Derived. A `Spectrum` reaches down to 32 cycles in its record at worst, and must reach the spin's bandwidth of
#: 1 / (2π T). So a pilot must last 32 · 2π correlation times T.
SHORTEST_PILOT = 200
#: Chosen. It must also hold this many of the test's blocks, which a slow filter makes long.
_FEWEST_BLOCKS_IN_PILOT = 2

# All of these are tuned, so that a plan takes seconds and its own error is a few per cent.
# The coarse grid:
_COARSEST_FLIP_PROB = 0.04  # per coarse sample; the first blocks then still have nearly all their modes
# Whole trials:
MOST_TRIALS = 600
_FEWEST_TRIALS = 200  # if fewer fit into the budget, strides give the answer
_FEWEST_TRIALS_OF_A_BANK = 100  # which strides model less well
_TRIAL_SAMPLES = 1.4e7  # that budget, in coarse samples
_COST_OF_FITS = 30_000  # coarse samples' worth of time, for each member in each trial
_PATIENCE = 1.5  # trials that prove longer than expected may use this many times the budget
_TRIALS_IN_A_RECORD = 16
# Sampled scores:
_SAMPLED_BLOCKS = 22_000
_SAMPLED_SAMPLES = 3e7
_COST_OF_A_RECORD = 60  # blocks' worth of time, for the fits of the noise
_FEWEST_RUNS = 8
_EFFORT_FOR_FIXED_SIZE = 0.2  # as a share of a full sample
_MISJUDGED = 2  # records whose length proves wrong by this factor are drawn again
_MOST_REPEATS = 1000  # of a record that holds too few bets, as when a poor first fit has made the blocks very long

#: No block of a `BalancedSignal` has a larger stake, so its gain can always be written as a score at this one.
_STAKE = 0.999
#: Tuned. Strides take the noise to be learnt equally well in every run, which adds this relative error to lengths.
_FURTHER_ERROR_OF_STRIDES = 0.05


@dataclass(frozen=True)
class MeasuredNoise:
    """What a plan took from its pilot, for the spin under H1.

    Attributes
    ----------
    samples
        The length of the pilot.
    white_var
        The variance of the white noise that would hide the spin equally well, before any filter.
    cutoff, poles
        The low-pass filter that the spin is taken to pass: the frequency at which it halves the power, in cycles a
        sample, and its order. None if the spectrum shows no filter near the spin's band.
    length_error
        The relative standard error of the planned lengths that is due to the pilot's finite length.
    line
        The frequency, in cycles a sample, of a line among the spin's frequencies that is strong enough to make the
        test erratic. None if there is none.
    imbalance
        The share of the power at the spin's frequencies that only one channel has. None if it is too small to matter.
    """

    samples: int
    white_var: float
    cutoff: float | None
    poles: int | None
    length_error: float
    line: float | None
    imbalance: float | None


class _Member(NamedTuple):
    """One member of the test, and what it will make of the noise."""

    statistic: BalancedSignal
    in_white_noise: Balanced  # the same test at the SNR that it will derive
    slowdown: float  # its length over that of `in_white_noise`, roughly
    block: int
    head: int
    white_var: float  # of the white noise that would hide its spin equally well


def applies(test: SPRT) -> bool:
    """Whether a test is for a spin of a given size, so that it can be planned only in noise of a given size.

    Parameters
    ----------
    test
        Any test.

    Returns
    -------
    bool
    """
    return all(isinstance(member, BalancedSignal) for member in members_of(test.statistic).statistics)


class InMeasuredNoise:
    """A test of a `BalancedSignal`, or of a bank of them, in the noise of a pilot.

    Parameters
    ----------
    test
        The test. Its signal is in the unit of the pilot's samples.
    noise
        The pilot's spectrum. Or a number, for exactly white noise of that variance.
    rate
        Samples a second, if known. It serves only to say how long a pilot must be.

    Attributes
    ----------
    in_white_noise
        The same test with the `Balanced` of the SNR per sample that each member will derive.
    spin
        Of the members of that test with the smallest signal, the one that is slowest to show. It is the spin under H1.
    signal
        The size of that spin, in the pilot's unit.
    summary
        What was taken from the pilot.

    Raises
    ------
    ValueError
        If the pilot is too short, or holds no noise.
    """

    def __init__(self, test: SPRT, noise: Spectrum | float, rate: float | None) -> None:
        statistics = [member for member in members_of(test.statistic).statistics if isinstance(member, BalancedSignal)]
        self._test = test
        if isinstance(noise, Spectrum):
            slowest = physical.correlation_time(min(member.flip_prob for member in statistics), rate=1.0)
            needed = max(SHORTEST_PILOT * slowest, noise.segment)
            _require_length(noise, needed, rate, f"the slowest spin sought ({SHORTEST_PILOT} correlation times)")
            self._noise = PilotNoise.of(noise, statistics[0].match_gains)
        else:
            self._noise = PilotNoise.white(noise)
        self._members = [self._meet(statistic) for statistic in statistics]
        if isinstance(noise, Spectrum):
            needed = _FEWEST_BLOCKS_IN_PILOT * max(member.block for member in self._members)
            _require_length(noise, needed, rate, "noise that changes this slowly")

        self.in_white_noise = _with_members(test, [member.in_white_noise for member in self._members])
        self.signal = min(statistic.signal for statistic in statistics)
        smallest = [member for member in self._members if member.statistic.signal == self.signal]
        self._weakest = min(smallest, key=lambda member: member.in_white_noise.drifts()[1] / member.slowdown)
        self.spin = self._weakest.in_white_noise

        # The filter is a fact about the pilot, so it is fitted as for a vanishing signal, whichever one is planned.
        vanishing = 1e-6 * math.sqrt(self._noise.density.max())
        faint = (replace(statistic, signal=vanishing) for statistic in statistics)
        self._filter = self._noise.filter(min(self._meet(statistic).white_var for statistic in faint))
        filtered = math.isfinite(self._filter.cutoff)
        self.summary = MeasuredNoise(
            samples=self._noise.samples,
            white_var=self._weakest.white_var,
            cutoff=self._filter.cutoff / (2 * math.pi) if filtered else None,
            poles=int(self._filter.order) if filtered else None,
            length_error=self._noise.length_error(self.spin.flip_prob, self._filter, self._weakest.white_var),
            line=self._noise.strong_line(self._weakest.block),
            imbalance=self._noise.imbalance(
                self.spin.flip_prob, self._filter, self._weakest.white_var, self.spin.any_phase
            ),
        )

    def _meet(self, statistic: BalancedSignal) -> _Member:
        outlook = statistic.outlook(self._noise.at)
        white_var = statistic.snr / outlook.snr
        equivalent = statistic.in_white_noise(white_var)
        return _Member(statistic, equivalent, outlook.slowdown, outlook.block, outlook.head, white_var)

    def performance(self, with_spin: bool, seed: int) -> Performance:
        """Simulate the test under one hypothesis.

        Parameters
        ----------
        with_spin
            Whether the data holds `spin`.
        seed
            Seeds the simulation.

        Returns
        -------
        Performance
            The error of its mean length includes that of the pilot's spectrum.
        """
        moving = MovingTest.from_formulas(self.in_white_noise, self.spin.snr if with_spin else 0.0, self.spin.flip_prob)
        slowed = (ratio.slowed(member.slowdown) for ratio, member in zip(moving.ratios, self._members, strict=True))
        moving = replace(moving, ratios=tuple(slowed))
        found = self._by_trials(moving, seed) or self._by_strides(moving, seed)
        return replace(found, asn_error=math.hypot(found.asn_error, found.asn * self.summary.length_error))

    def fixed_sizes(self, seed: int) -> tuple[int, int]:
        """The approximate lengths of two fixed-size tests for `spin`, in this noise.

        Parameters
        ----------
        seed
            Seeds the sample of scores that shows how much this noise slows the statistic.

        Returns
        -------
        papers, own : int
            In samples: the paper's test, and one on the same statistic.
        """
        test = self.in_white_noise
        weakest = self._weakest
        noise = self._noise
        spin = self.signal**2 * noise.spin_density(self.spin.flip_prob, self._filter)
        papers = fixed_sizes.papers_in_spectrum(self.spin, noise, spin, test.pfa, test.pmiss)

        in_white_noise = self.spin.own_fixed_size(test.pfa, test.pmiss)
        white = ratio_paths.from_formulas(self.spin, 0.0, self.spin.flip_prob)
        guess = white.slowed(weakest.slowdown)
        measured = self._measure(weakest, guess, False, weakest.slowdown * in_white_noise, _EFFORT_FOR_FIXED_SIZE, seed)
        return papers, measured.head + math.ceil(in_white_noise * white.loss / measured.loss)

    def _source(self, signal: float, factor: int) -> Source:
        """Records on a grid that is `factor` times coarser, with a spin of that `signal`, which may be 0."""
        flip_prob = self.spin.flip_prob
        level = signal * _averaged_level(flip_prob, factor)
        return self._noise.source(level, coarser_flip_prob(flip_prob, factor), self._filter, factor)

    def _by_trials(self, moving: MovingTest, seed: int) -> Performance | None:
        """Whole trials of the real test, back to back; None if they are too long."""
        test = self._test
        with_spin = moving.true_snr > 0
        factor = min(_coarsening(member.statistic) for member in self._members)
        longest_block = max(member.head + member.block for member in self._members)
        length = (moving.typical_length + longest_block) / factor
        affordable = int(_TRIAL_SAMPLES / (length + _COST_OF_FITS * len(self._members)))
        if strides.shares_single_flips(moving):
            affordable = max(affordable, _FEWEST_TRIALS_OF_A_BANK)
        if affordable < (_FEWEST_TRIALS if len(self._members) == 1 else _FEWEST_TRIALS_OF_A_BANK):
            return None
        members = [_coarser_statistic(member.statistic, factor) for member in self._members]
        deadline = None if test.max_samples is None else math.ceil(test.max_samples / factor)
        coarse = replace(_with_members(test, members), max_samples=deadline)
        source = self._source(with_spin * self.signal, factor)
        record = math.ceil(_TRIALS_IN_A_RECORD * length)
        rng = np.random.default_rng([seed, with_spin])

        def draw() -> Data:
            first, second, spin = source(record, rng)
            return first + spin, second

        ends = _back_to_back(coarse, draw, min(affordable, MOST_TRIALS))
        if ends is None:
            return None

        n = np.array([min(end.n * factor, test.max_samples or math.inf) for end in ends])
        run = Simulation(n, np.array([end.decision == "H1" for end in ends]), np.array([end.llr for end in ends]))
        return results.from_trials(
            test, run, accepts_h1=True, p=run.p_accept_h1, p_error=run.p_se, asn_error=run.asn_se
        )

    def _by_strides(self, moving: MovingTest, seed: int) -> Performance:
        with_spin = moving.true_snr > 0

        def measure(k: int, length: float, effort: float) -> BrownianRatio:
            member = self._members[k]
            ratio = self._measure(member, moving.ratios[k], with_spin, length, effort, seed)
            # Lines can make the first model far too slow or too fast, and the records the wrong length.
            faster = _pace(ratio) / _pace(moving.ratios[k])
            if k == moving.leader and not 1 / _MISJUDGED < faster < _MISJUDGED:
                return self._measure(member, ratio, with_spin, length / faster, effort, seed)
            return ratio

        return strides.evaluate_moving(moving, measure, seed, _FURTHER_ERROR_OF_STRIDES)

    def _measure(
        self, member: _Member, guess: BrownianRatio, with_spin: bool, length: float, effort: float, seed: int
    ) -> BrownianRatio:
        """Model one member from its scores on simulated records, for a test of about `length` samples."""
        louder = math.sqrt(balanced_scores.strengthening(guess.loss, member.block))
        statistic = replace(member.statistic, signal=louder * member.statistic.signal)
        slower = statistic.in_white_noise(member.white_var).drifts()[0] / member.in_white_noise.drifts()[0]
        factor = _coarsening(statistic)
        coarse = _coarser_statistic(replace(statistic, any_phase=False), factor)

        few_blocks = balanced_scores.takes_few_blocks(_pace(guess), member.block)
        blocks = balanced_scores.blocks_in_a_record(length / member.block, few_blocks)
        blocks = min(blocks, balanced_scores.LONGEST_COSTLY_RECORD)
        n = math.ceil((member.head + 1.3 * blocks * member.block) / factor)
        affordable = min(_SAMPLED_BLOCKS / (blocks + _COST_OF_A_RECORD), _SAMPLED_SAMPLES / n)
        runs = max(int(effort * affordable), _FEWEST_RUNS)

        source = self._source(with_spin * louder * self.signal, factor)
        draw = partial(source, n, np.random.default_rng([seed, with_spin]))
        times = []

        def scores_of(i: Array, q: Array) -> Array:
            ends, scores = _bets(coarse, i, q, blocks)
            times.append(factor * ends)
            return scores

        scores = balanced_scores.antithetic_scores(
            draw, scores_of, runs, with_spin, statistic.any_phase, math.sqrt(0.5)
        )
        # The blocks differ in length, as the statistic chooses them while it learns the noise. Take their mean.
        mean_ends = np.mean(times, axis=0)
        block = round((mean_ends[-1] - mean_ends[0]) / (blocks - 1))
        ratio = balanced_scores.modelled(scores, _STAKE, block, statistic.phases, few_blocks)
        return replace(ratio.slowed(slower), head=max(round(mean_ends[0]) - block, 0))


def _back_to_back(test: SPRT, draw: Callable[[], Data], trials: int) -> list[Result] | None:
    """Run a test again and again along periodic records. None if the runs prove too long to have enough of them."""
    ends: list[Result] = []
    left = _PATIENCE * _TRIAL_SAMPLES
    data = draw()
    used = 0
    while len(ends) < trials and left > 0:
        if used >= data[0].size:
            data = draw()
            used = 0
        stream = test.start()
        stream.feed((data[0][used:], data[1][used:]))
        if used:  # go on from the record's end to its beginning, since a new record would begin with a jump
            stream.feed((data[0][:used], data[1][:used]))
        while not stream.is_over:
            if stream.n > _PATIENCE * _TRIAL_SAMPLES:
                return None
            stream.feed(draw())
        ends.append(stream.result)
        used += stream.n
        left -= stream.n
    return ends if len(ends) >= min(trials, _FEWEST_TRIALS / 2) else None


def _require_length(spectrum: Spectrum, needed: float, rate: float | None, purpose: str) -> None:
    if spectrum.samples >= needed:
        return
    whole = math.ceil(needed / spectrum.segment) * spectrum.segment  # only whole segments count
    time = "" if rate is None else f" ({duration(whole / rate)})"
    raise ValueError(f"the pilot is too short for {purpose}: give one of at least {whole:,} samples{time}")


def _pace(ratio: BrownianRatio) -> float:
    """About how fast a ratio nears a threshold, per sample. One that has no drift still wanders there."""
    return max(abs(ratio.drift), ratio.loss)


def _with_members(test: SPRT, members: Sequence[Statistic]) -> SPRT:
    """The same test, with other members in its bank, or another statistic if it has no bank."""
    if isinstance(test.statistic, Bank):
        return replace(test, statistic=Bank(members, test.statistic.weights))
    return replace(test, statistic=members[0])


def _coarsening(statistic: BalancedSignal) -> int:
    """How many samples may be averaged into one without changing what the statistic sees."""
    coarsest = balanced_scores.COARSEST_WITH_MATCHED_GAINS if statistic.match_gains else _COARSEST_FLIP_PROB
    return max(int(coarsest / statistic.flip_prob), 1)


def _coarser_statistic(statistic: BalancedSignal, factor: int) -> BalancedSignal:
    return replace(statistic, flip_prob=coarser_flip_prob(statistic.flip_prob, factor))


def _averaged_level(flip_prob: float, factor: int) -> float:
    """The level at which a spin on the coarse grid has the slow power of one of level 1 that was averaged.

    A telegraph signal has the density (1 - p) / p at zero frequency, and averaging divides that by `factor`.
    """
    coarse = coarser_flip_prob(flip_prob, factor)
    return math.sqrt((1 - flip_prob) / (flip_prob * factor) * coarse / (1 - coarse))


def _bets(statistic: BalancedSignal, i: Array, q: Array, blocks: int) -> tuple[Array, Array]:
    """The sample numbers and the scores of the first bets. The record is periodic, and is repeated if need be."""
    state = statistic.initial_state()
    trace = np.zeros(i.size + 1)  # the ratio before the record, and after each of its samples
    ends = gains = np.empty(0)
    for repeat in range(_MOST_REPEATS):
        trace[0] = trace[-1]
        statistic.advance(state, (i, q), -math.inf, math.inf, trace[1:])
        moved = np.flatnonzero(trace[1:] != trace[:-1])
        ends = np.append(ends, repeat * i.size + moved + 1)
        gains = np.append(gains, trace[moved + 1] - trace[moved])
        if ends.size >= blocks:
            bets = np.expm1(gains[:blocks]) / _STAKE
            return ends[:blocks], np.arctanh(bets.clip(-1 + 1e-9, 1 - 1e-9))
    raise ValueError("the test finds no steady noise level in noise like the pilot's: remove its drift or slow lines")
