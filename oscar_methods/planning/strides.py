"""Long tests, by trials that take a few hundred strides however many samples they stand for.

Over many correlation times of the spin, a log-likelihood ratio moves as a Brownian motion (the paper's Section 3.2).
The members of a bank move as one Brownian motion in several dimensions, with the correlations of `passbands`.
`ratio_paths` turns that motion into each member's ratio, and this file applies the test's stopping rule to them.

The constants are tuned. `python benchmarks/planning.py accuracy` compares the outcome with plain trials.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp

from oscar_lib._checks import Array
from oscar_lib.simulation import Simulation, standard_error
from oscar_lib.sprt import SPRT

from ..stats.balanced import Balanced
from ..stats.bank import members_of
from . import balanced_scores, budget, passbands, results
from .ratio_paths import BrownianRatio, MovingTest, log_mean, running_sum

Flags = NDArray[np.bool_]
#: Models the member of that index from its real scores, given the test's length and a share of the whole effort.
Measure = Callable[[int, float, float], BrownianRatio]

# A test is long if it lasts at least this many...
_LONG_IN_CORRELATION_TIMES = 500
_LONG_IN_KEPT_SAMPLES = 100  # for a statistic that subsamples
_LONG_IN_SAMPLES = 4000

_FAR_STRONGER = 2.5  # times the designed SNR; at 2 the strides are right to 2%, and at 4 they are 13% short

# The relative standard error of the model itself, as measured against plain trials.
_ERROR_ON_LENGTHS = 0.015
_ERROR_ON_LENGTHS_WITH_UNEQUAL_BLOCKS = 0.08  # the blocks of a bank's members blur their correlations
_ERROR_ON_RATES = 0.04
_ERROR_ON_RATES_WITH_MANY_BLOCKS = 0.1
_ERROR_ON_RATES_WITH_FEW_BLOCKS = 0.2

_STRIDES_IN_A_TYPICAL_LENGTH = 40
_STRIDES_IN_THE_TIME_SO_FAR = 12  # early strides are shorter, so that early stops are resolved
_VARIANCE_OF_THE_FIRST_STRIDE = 0.1  # of the quickest member's ratio
_LONGEST = 1e17  # samples; derived: the longest trials must fit into a 64-bit integer
_BATCH = 16  # strides that are drawn together; four times as many once most trials have ended


def suits(test: SPRT, true_snr: float, flip_prob: float) -> bool:
    """Whether strides serve better than trials of the real statistic.

    They do for a test that is long enough to move as a Brownian motion. They also do for `Balanced`, whose blocks
    they can take one at a time, unless it `shares_single_flips`.

    Parameters
    ----------
    test
        A test to which `passbands.applies`.
    true_snr, flip_prob
        The telegraph spin in the data, per sample.

    Returns
    -------
    bool
    """
    moving = MovingTest.from_formulas(test, true_snr, flip_prob)
    if test.statistic.blockwise:
        return not shares_single_flips(moving)
    leader = members_of(test.statistic).statistics[moving.leader]
    slowest = min(leader.spin[1], flip_prob) if true_snr else leader.spin[1]
    return moving.typical_length > max(
        _LONG_IN_CORRELATION_TIMES / (2 * slowest), _LONG_IN_KEPT_SAMPLES * leader.step, _LONG_IN_SAMPLES
    )


def shares_single_flips(moving: MovingTest) -> bool:
    """Whether a short test has a bank of `Balanced` in which a member gains from a spin that seldom flips in its block.

    Each flip then lifts several members at once. No Brownian motion does that, and strides would end far too soon.

    Parameters
    ----------
    moving
        The test, and how its members move.

    Returns
    -------
    bool
    """
    blocks = [member.block for member in members_of(moving.test.statistic).statistics]
    if len(blocks) == 1 or moving.typical_length > balanced_scores.FEW_BLOCKS * max(blocks):
        return False
    members = zip(blocks, moving.ratios, strict=True)
    return any(block * moving.flip_prob < 1 and ratio.gain > ratio.loss / 2 for block, ratio in members)


def raises_bets(test: SPRT, true_snr: float, flip_prob: float) -> bool:
    """Whether a `Balanced` will raise its bets during a long test, because the spin is far stronger than designed.

    Strides take the bets of a long test to be steady, and would make it up to three times too short.

    Parameters
    ----------
    test, true_snr, flip_prob
        As for `suits`.

    Returns
    -------
    bool
    """
    if not test.statistic.blockwise:
        return False
    moving = MovingTest.from_formulas(test, true_snr, flip_prob)
    ratio = moving.ratios[moving.leader]
    block = members_of(test.statistic).statistics[moving.leader].block
    designed_gain = 2 * ratio.loss
    return ratio.gain > _FAR_STRONGER * designed_gain and not balanced_scores.takes_few_blocks(ratio.loss, block)


def evaluate(test: SPRT, true_snr: float, flip_prob: float, seed: int) -> results.Performance:
    """Simulate a test in strides, for a telegraph spin in white noise.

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
        Its standard errors include the model's own error.
    """
    moving = MovingTest.from_formulas(test, true_snr, flip_prob)

    def measure(k: int, length: float, effort: float) -> BrownianRatio:
        member = members_of(test.statistic).statistics[k]
        if isinstance(member, Balanced):
            return balanced_scores.measure(member, true_snr, flip_prob, length, effort, seed)
        return moving.ratios[k]

    return evaluate_moving(moving, measure, seed)


def evaluate_moving(moving: MovingTest, measure: Measure, seed: int, further_error: float = 0.0) -> results.Performance:
    """Simulate a test in strides, given a first model of how it moves.

    Parameters
    ----------
    moving
        The test, and that first model.
    measure
        Gives a better model of one member. It is asked only about the members that may decide.
    seed
        Seeds the simulation.
    further_error
        A relative standard error of the lengths, to be added to that of the strides.

    Returns
    -------
    Performance
    """
    test = moving.test
    rng = np.random.default_rng([seed, moving.true_snr > 0, 1])
    if not moving.typical_length < _LONGEST:
        raise ValueError(
            f"this test would take about {moving.typical_length:.0e} samples, too many to count: "
            "check the SNR, or the units of the signal and the noise"
        )
    length = 2 ** round(math.log2(moving.typical_length))  # rounded, so that a calibration reuses the sampled scores
    moving = _with_measured_scores(moving, measure, length)

    head, moving = _without_shared_head(moving)

    trials = _affordable_trials(moving, length)
    run = simulate(moving, trials, rng)
    run = replace(run, n=run.n + head)
    accepts_h1, p, p_error = _rare_decision(moving, trials // 4, rng)
    if p_error > run.p_se or not p:  # the decision is not rare after all, and counting does better
        p = float(np.mean(run.accepted_h1 == accepts_h1))
        p_error = run.p_se

    on_lengths, on_rates = _model_errors(moving)
    asn_error = math.hypot(run.asn_se, run.asn * math.hypot(on_lengths, further_error))
    rarer = min(p, 1 - p)
    # A miss rate is about B^h, with h = gain / loss - 1. The sampled loss thus reaches its exponent twice over.
    from_the_drift = 2 * test.log_b * moving.ratios[moving.leader].error if moving.true_snr else 0.0
    p_error = math.hypot(p_error, on_rates * rarer, from_the_drift * rarer)
    return results.from_trials(
        test, run, accepts_h1=accepts_h1, p=p, p_error=p_error, asn_error=asn_error, method_name="strides"
    )


def _with_measured_scores(moving: MovingTest, measure: Measure, length: float) -> MovingTest:
    # The members that may decide get the largest samples. Those that are soon far below log B need none.
    leader = moving.ratios[moving.leader]
    drifts = np.array([ratio.drift for ratio in moving.ratios])
    efforts = 1 / (1 + (leader.drift - drifts) / (abs(leader.drift) + leader.loss))
    efforts[drifts < -4 * abs(leader.drift) - leader.loss] = 0
    efforts /= efforts.sum()

    ratios = list(moving.ratios)
    for k in np.flatnonzero(efforts).tolist():
        ratios[k] = measure(k, length, round(efforts[k], 3))
    return replace(moving, ratios=tuple(ratios))


def _without_shared_head(moving: MovingTest) -> tuple[int, MovingTest]:
    """The samples that pass before any member moves, and the test from there on."""
    test = moving.test
    head = min((ratio.head for ratio in moving.ratios if ratio.head), default=0)
    if test.max_samples is not None:
        head = min(head, test.max_samples - 1)
        test = replace(test, max_samples=test.max_samples - head)
    ratios = tuple(replace(ratio, head=max(ratio.head - head, 0)) for ratio in moving.ratios)
    return head, replace(moving, test=test, ratios=ratios)


def _affordable_trials(moving: MovingTest, length: float) -> int:
    """A trial takes about 100 strides and one more for each block; each costs a few variates, and one a phase."""
    strides = 100 + sum(length / ratio.block for ratio in moving.ratios if ratio.block)
    work = strides * sum(3 + ratio.phases for ratio in moving.ratios)
    return int(np.clip(round(budget.WORK / 2.5 / work, -3), budget.MOST_TRIALS / 12, budget.MOST_TRIALS))


def _model_errors(moving: MovingTest) -> tuple[float, float]:
    """The relative standard errors of the model itself, on lengths and on error rates."""
    with_few_blocks = sum(1 for ratio in moving.ratios if ratio.block)
    on_lengths = _ERROR_ON_LENGTHS_WITH_UNEQUAL_BLOCKS if with_few_blocks > 1 else _ERROR_ON_LENGTHS
    if with_few_blocks:
        on_rates = _ERROR_ON_RATES_WITH_FEW_BLOCKS
    elif moving.test.statistic.blockwise:
        on_rates = _ERROR_ON_RATES_WITH_MANY_BLOCKS
    else:
        on_rates = _ERROR_ON_RATES
    return math.hypot(on_lengths, moving.ratios[moving.leader].error), on_rates


def simulate(moving: MovingTest, trials: int, rng: np.random.Generator, start: Sequence[Array] = ()) -> Simulation:
    """Run trials in strides.

    Parameters
    ----------
    moving
        The test, and how its members move.
    trials
        Their number.
    rng
        The source of randomness.
    start
        For a test that is already under way, each member's ratio at each of its phases.

    Returns
    -------
    Simulation
        The stopping times, in samples, and the decisions. The final ratios are not kept.
    """
    deadline = moving.test.max_samples
    n, accepted, _ = _run(moving, np.zeros((*_dimensions(moving), trials)), rng, start)
    leader = moving.ratios[moving.leader]
    early = n != deadline
    if not leader.block and early.any():
        # Spread each stop over its stride, and all of them as widely as the true variance would.
        stops = np.unique(n)
        mean = n[early].mean()
        widths = np.minimum(np.diff(stops, prepend=0), stops / _STRIDES_IN_THE_TIME_SO_FAR)
        n[early] += widths[np.searchsorted(stops, n[early])] * rng.uniform(-0.5, 0.5, early.sum())
        if early.all():
            n = mean + (n - mean) * leader.spread_ratio
    return Simulation(np.rint(n).clip(1, deadline).astype(np.int64), accepted, np.zeros(trials))


def _rare_decision(moving: MovingTest, trials: int, rng: np.random.Generator) -> tuple[bool, float, float]:
    """Whether H1 is the unlikely decision; and its probability and standard error, by importance sampling.

    Each trial gets an added drift that turns one member round, and is weighted by its likelihood ratio: how likely
    its motion is without any such drift, over how likely it is under the mixture of all of them.
    """
    accepts_h1 = moving.ratios[moving.leader].drift < 0
    tilts, shares = _tilts(moving, accepts_h1)
    drifts = _correlations(moving) @ tilts
    chosen = rng.choice(shares.size, trials, p=shares)
    n, accepted, final = _run(moving, np.moveaxis(drifts[chosen], 0, -1), rng)
    exponents = np.tensordot(tilts, final, 2) - np.outer((tilts * drifts).sum(axis=(1, 2)), n) / 2
    log_weights = -logsumexp(exponents, axis=0, b=shares[:, None])
    weights = np.exp(np.where(accepted == accepts_h1, log_weights, -np.inf))
    return accepts_h1, float(weights.mean()), standard_error(weights)


def _tilts(moving: MovingTest, towards_h1: bool) -> tuple[Array, Array]:
    """Exponential tilts of the motion, of the shape (tilts, members, planes), and the share of trials for each."""
    # Twice the drift reverses it. Under a deadline, merely cancelling it may be enough to end beyond the midpoint.
    strengths = (2, 1) if moving.test.max_samples else (2,)
    weights = members_of(moving.test.statistic).weights
    tilts = []
    shares = []
    for k, ratio in enumerate(moving.ratios):
        if (ratio.drift < 0) != towards_h1:  # it is already heading that way
            continue
        # A false alarm may come at any phase, and most often from a member of large weight.
        directions = ratio.directions if towards_h1 else ratio.directions[:1]
        share = weights[k] / len(directions) if towards_h1 else 1.0
        for direction in directions:
            drift = ratio.gain * direction[0] - ratio.loss
            for strength in strengths:
                tilt = np.zeros(_dimensions(moving))
                tilt[k, : direction.size] = -strength * drift / ratio.spreads[0] * direction
                tilts.append(tilt)
                shares.append(share)
    return np.array(tilts), np.array(shares) / sum(shares)


def _dimensions(moving: MovingTest) -> tuple[int, int]:
    """The numbers of members and of planes."""
    return len(moving.ratios), max(len(ratio.spreads) for ratio in moving.ratios)


def _correlations(moving: MovingTest) -> Array:
    return passbands.correlations(members_of(moving.test.statistic).statistics, moving.true_snr, moving.flip_prob)


def _run(
    moving: MovingTest, drifts: Array, rng: np.random.Generator, start: Sequence[Array] = ()
) -> tuple[Array, Flags, Array]:
    """Stopping times, decisions and the motion at the stop, under those `drifts` (members, planes, trials)."""
    test = moving.test
    members, planes, trials = drifts.shape
    values, vectors = np.linalg.eigh(_correlations(moving))
    root = ((vectors * np.sqrt(values.clip(min=0))) @ vectors.T).astype(np.float32)
    memories = [ratio.start(trials, rng) for ratio in moving.ratios]
    for memory, so_far in zip(memories, start, strict=False):
        memory[: len(so_far)] = so_far[:, None]

    n = np.empty(trials)
    accepted = np.empty(trials, dtype=bool)
    final = np.empty(drifts.shape)
    running = np.arange(trials)
    motion: NDArray = np.zeros((1, *drifts.shape), np.float32)
    before = 0.0
    for times in _times(moving):
        strides = np.diff(times, prepend=before)
        steps = root @ rng.standard_normal((times.size, members, planes * running.size), dtype=np.float32)
        steps = steps.reshape(-1, *motion.shape[1:]) * np.sqrt(strides, dtype=np.float32)[:, None, None, None]
        if drifts.any():
            steps += (drifts[..., running] * strides[:, None, None, None]).astype(np.float32)
        motion = running_sum(motion[-1], steps)

        paths = [
            ratio.path(times, motion[:, k, : len(ratio.spreads)], memories[k]) for k, ratio in enumerate(moving.ratios)
        ]
        high, low, last = _crossings(moving, np.array(paths), strides)
        if times[-1] == test.max_samples:
            high[-1] |= ~low[-1] & (last > test.midpoint)
            low[-1] = True

        over = (high | low).any(axis=0)
        at = (high | low).argmax(axis=0)[over]
        done = running[over]
        n[done] = times[at]
        accepted[done] = high[at, over]
        final[..., done] = np.moveaxis(motion[at, :, :, over], 0, -1)
        if over.all():
            break
        running = running[~over]
        motion = motion[-1:, ..., ~over]
        memories = [memory[:, ~over] for memory in memories]
        before = times[-1]
    return n, accepted, final


def _times(moving: MovingTest) -> Iterator[Array]:
    """Batches of sample numbers at which to look: the end of every block, and strides that grow with time."""
    length = moving.typical_length
    deadline = moving.test.max_samples or math.inf
    blocks = [ratio.block for ratio in moving.ratios if ratio.block]
    first_strides = [
        _VARIANCE_OF_THE_FIRST_STRIDE / ratio.spreads[0] ** 2 for ratio in moving.ratios if not ratio.block
    ]
    shortest = max(min([length / _STRIDES_IN_A_TYPICAL_LENGTH, *first_strides]), length / 1e5, 1)

    def after(now: float) -> float:
        candidates = [deadline, *((now // block + 1) * block for block in blocks)]
        if first_strides:
            stride = min(now / _STRIDES_IN_THE_TIME_SO_FAR, max(length, now) / _STRIDES_IN_A_TYPICAL_LENGTH)
            candidates.append(math.ceil(now + max(shortest, stride)))
        return min(candidates)

    now = 0.0
    while now < deadline:
        batch: list[float] = []
        while len(batch) < (4 * _BATCH if now > 2 * length else _BATCH) and now < deadline:
            now = after(now)
            batch.append(now)
        yield np.array(batch, dtype=float)


def _crossings(moving: MovingTest, paths: Array, strides: Array) -> tuple[Flags, Flags, Array]:
    """Whether H1, and whether H0, would be accepted at each time; and the test's ratio at the last time.

    `paths` has the shape (members, times, trials). The rule is that of `Bank`.
    """
    test = moving.test
    weights = members_of(test.statistic).weights
    margins = np.array([ratio.margins(strides) for ratio in moving.ratios], np.float32)
    below = margins[:, 0, :, None]
    above = margins[:, 1, :, None]

    def combined(paths: Array, near: float) -> Array:
        """The members' ratios as one, accurate `near` that level."""
        if test.statistic.blockwise or len(paths) == 1:
            return (paths + np.log(weights, dtype=np.float32)[:, None, None]).max(axis=0)
        return log_mean(paths - near, weights, axis=0) + near

    top = paths.max()
    high = combined(paths + above, min(test.log_a, top)) >= test.log_a
    low = (paths - below).max(axis=0) <= test.log_b
    return high, low, combined(paths[:, -1:], min(test.midpoint, top))[0]
