"""Short tests, by trials of the real statistic on a grid of samples as coarse as the spin allows.

A spin that seldom flips makes a test long in samples, though it is short in correlation times. Nearly the same test
then runs on far fewer samples, each of which has the memory and the information of many (`passbands.coarser`).

The constants are tuned. `python benchmarks/planning.py accuracy` compares the outcome with plain trials.
"""

import math
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from oscar_lib.simulation import Simulation
from oscar_lib.sprt import SPRT
from oscar_lib.stats.base import Statistic

from ..races import Entry, race
from ..stats.balanced import Balanced
from ..stats.bank import Bank, members_of
from ..stats.filtered import Filtered
from ..stats.telegraph import Telegraph
from . import budget, importance, passbands, ratio_paths, results
from .ratio_paths import MovingTest

#: The largest flip probability per coarse sample, of the spin and of the member that decides.
_COARSEST_FLIP_PROB = 0.05
#: That of every member of a bank of `Balanced`, whose blocks are then rounded by under 3%.
_COARSEST_FOR_BLOCKS = 0.004
#: A typical trial keeps at least this many coarse samples.
_FEWEST_SAMPLES = 1500
_FEWEST_TRIALS = 200
#: For a bank's false alarms, the trials under all its members' spins add up to this share of a full set.
_SHARE_FOR_FALSE_ALARMS = 0.25
# Work, in units of drawing one Gaussian variate.
_WORK_TO_DRAW = 2  # one sample of one channel
_WORK_OF_A_TELEGRAPH = 0.25  # per sample; they advance as a team
_WORK_OF_ANOTHER_MEMBER = 1.5  # per sample
_SAMPLES_TO_START = 5000  # starting a trial costs as much as this many samples


def evaluate(test: SPRT, true_snr: float, flip_prob: float, seed: int) -> results.Performance:
    """Simulate a test on a coarse grid, for a telegraph spin in white noise.

    Parameters
    ----------
    test
        A test to which `passbands.applies`.
    true_snr, flip_prob
        The spin in the data, per sample.
    seed
        Seeds the simulation.

    Returns
    -------
    Performance
        In samples of the original grid.
    """
    run = _run(test, true_snr, flip_prob, 1.0, seed)
    accepts_h1 = not true_snr  # the wrong decision
    counted = float(np.mean(run.accepted_h1 == accepts_h1)), run.p_se
    p, p_error = _weighted_error_rate(test, true_snr, flip_prob, seed) or counted
    return results.from_trials(test, run, accepts_h1=accepts_h1, p=p, p_error=p_error, asn_error=run.asn_se)


def _weighted_error_rate(test: SPRT, true_snr: float, flip_prob: float, seed: int) -> importance.Estimate | None:
    """The error rate by importance sampling, if a member's ratio is the exact likelihood ratio of this truth."""
    members = members_of(test.statistic)
    if not _all_telegraphs(test):
        return None
    spins = [(member.snr, member.spin[1]) for member in members.statistics]
    if not true_snr:
        shares = members.weights * _SHARE_FOR_FALSE_ALARMS if len(spins) > 1 else [1.0]
        runs = [_run(test, *spin, share, seed) for spin, share in zip(spins, shares, strict=True)]
        return importance.false_alarm_rate(runs, members.weights)
    if (true_snr, flip_prob) not in spins:
        return None
    run = _run(test, 0.0, test.statistic.spin[1], 1.0, seed)
    return importance.miss_rate(run, np.asarray(run.members)[:, spins.index((true_snr, flip_prob))])


@lru_cache(maxsize=32)
def _run(test: SPRT, true_snr: float, flip_prob: float, share: float, seed: int) -> Simulation:
    """That `share` of the affordable trials, with their lengths in samples of the original grid."""
    moving = MovingTest.from_formulas(test, true_snr, flip_prob)
    factor = _coarsening(moving)
    trials = math.ceil(share * _affordable_trials(test, _length(moving) / factor))
    coarse_test = _coarser_test(moving, factor) if factor > 1 else test
    entry = Entry(coarse_test, trials, *passbands.coarser(true_snr, flip_prob, factor))
    run = race({0: entry}, np.random.default_rng([seed, true_snr > 0]))[0]
    return replace(run, n=(run.n * factor).clip(max=test.max_samples or run.n.max() * factor))


def _length(moving: MovingTest) -> float:
    """However strong the spin, a test that subsamples must wait for a kept sample."""
    return max(moving.typical_length, members_of(moving.test.statistic).statistics[moving.leader].step)


def _all_telegraphs(test: SPRT) -> bool:
    return all(isinstance(member, Telegraph) for member in members_of(test.statistic).statistics)


def _affordable_trials(test: SPRT, length: float) -> float:
    each = _WORK_OF_A_TELEGRAPH if _all_telegraphs(test) else _WORK_OF_ANOTHER_MEMBER
    drawing = length * _WORK_TO_DRAW * test.statistic.channels
    testing = (length + _SAMPLES_TO_START) * each * len(members_of(test.statistic).statistics)
    return np.clip(budget.WORK / (drawing + testing), _FEWEST_TRIALS, budget.MOST_TRIALS / 2)


def _coarsening(moving: MovingTest) -> int:
    """How many samples one coarse sample may stand for."""
    members = members_of(moving.test.statistic).statistics
    if all(isinstance(member, Balanced) for member in members):
        return max(math.floor(_COARSEST_FOR_BLOCKS / max(member.spin[1] for member in members)), 1)
    if not all(map(_can_be_coarser, members)):
        return 1
    fastest = members[moving.leader].spin[1]
    if moving.true_snr:
        fastest = max(fastest, moving.flip_prob)
    return max(math.floor(min(_COARSEST_FLIP_PROB / fastest, _length(moving) / _FEWEST_SAMPLES)), 1)


def _can_be_coarser(member: Statistic) -> bool:
    """Whether the SNR, the flip probability and the noise variance say all there is to say about it."""
    if isinstance(member, Filtered):
        return member == Filtered(member.snr, member.flip_prob, member.noise_var)
    return isinstance(member, Telegraph)


def _coarser_statistic(member: Statistic, factor: int) -> Statistic:
    snr, flip_prob = passbands.coarser(member.snr, member.spin[1], factor)
    if isinstance(member, Balanced):
        return replace(member, snr=snr, flip_prob=flip_prob)
    kind: Any = type(member)
    return kind(snr, flip_prob, None if member.known_noise is None else 1.0)


def _coarser_test(moving: MovingTest, factor: int) -> SPRT:
    """The test for samples that each stand for `factor`."""
    test = moving.test
    members = members_of(test.statistic)
    coarse = [_coarser_statistic(member, factor) for member in members.statistics]
    statistic = Bank(coarse, members.weights.tolist()) if len(coarse) > 1 else coarse[0]

    # Coarser steps overshoot further, which nearer thresholds make up for.
    coarse_spin = passbands.coarser(moving.true_snr, moving.flip_prob, factor)
    coarse_overshoot = ratio_paths.from_formulas(coarse[moving.leader], *coarse_spin).overshoot
    extra = np.subtract(coarse_overshoot, moving.ratios[moving.leader].overshoot)
    below, above = extra.clip(0, min(-test.log_b, test.log_a) / 2)

    deadline = None if test.max_samples is None else math.ceil(test.max_samples / factor)
    return SPRT(statistic, max_samples=deadline, thresholds=(test.log_b + below, test.log_a - above))
