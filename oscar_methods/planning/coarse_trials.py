"""Stopping times and error rates in about a second, at any SNR: by strides if the test is long, else by trials."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from oscar_lib.simulation import Simulation, standard_error
from oscar_lib.sprt import SPRT
from oscar_lib.stats.base import Statistic

from ..races import Entry, race
from ..stats.balanced import Balanced
from ..stats.bank import Bank, members_of
from ..stats.catalogue import is_modelled
from ..stats.filtered import Filtered
from ..stats.telegraph import Telegraph
from . import passbands as spectra
from . import ratio_paths as movers
from . import strides

#: A test is long from this many of the spin's correlation times, of its own lumps, and of samples.
_LONG = 500, 100, 4000
_COARSEST = 0.05  # flip probability up to which the deciding member and the spin may be put on a coarser grid
_WORK, _TRIALS = 8e7, 36_000  # for one truth: most Gaussian variates' worth of plain trials, and most trials
#: The strides' own relative standard error on times, on rates, and on the rates of a `Balanced` with few blocks.
_ON_TIMES, _ON_RATES, _ON_BETS = 0.015, 0.04, 0.2


@dataclass(frozen=True)
class Forecast:
    trials: Simulation
    asn_error: float
    to_h1: bool  #: whether `p` is the probability of accepting H1, or else of H0
    p: float
    p_error: float
    method: str


def applies(statistic: Statistic, true_flip_prob: float | None = None) -> bool:
    """Only to a telegraph spin that flips, and the library's own statistics: any other may look at anything."""
    members = members_of(statistic).statistics
    if true_flip_prob is None and statistic.spin[0] == "gaussian" and not statistic.by_energy:
        return False
    flip_probs = [member.spin[1] for member in members] + [true_flip_prob] * (true_flip_prob is not None)
    return all(is_modelled(member) for member in members) and all(p and 1e-9 <= p <= 0.5 for p in flip_probs)


def _rough(test: SPRT, true_snr: float, flip_prob: float) -> tuple[list[movers.Mover], int, float]:
    """Each member's movement, which of them decides, and after about how many samples."""
    found = [movers.rough(member, true_snr, flip_prob) for member in members_of(test.statistic).statistics]
    first = strides.leader(found)
    return found, first, strides.typical_length(test, found[first])


def is_long(test: SPRT, true_snr: float, flip_prob: float) -> bool:
    _, first, length = _rough(test, true_snr, flip_prob)
    member = members_of(test.statistic).statistics[first]
    slowest = min(member.spin[1], flip_prob if true_snr else 1)
    return length > max(_LONG[0] / (2 * slowest), _LONG[1] * getattr(member, "step", 1), _LONG[2])


def forecast(test: SPRT, true_snr: float, flip_prob: float, seed: int, in_strides: bool = False) -> Forecast:
    """For a telegraph spin in white noise."""
    if in_strides or test.statistic.blockwise or is_long(test, true_snr, flip_prob):
        return _by_strides(test, true_snr, flip_prob, seed)
    return _by_trials(test, true_snr, flip_prob, seed)


def _by_strides(test: SPRT, true_snr: float, flip_prob: float, seed: int) -> Forecast:
    rng, (found, first, length) = np.random.default_rng([seed, true_snr > 0, 1]), _rough(test, true_snr, flip_prob)
    top, length = found[first], 2 ** round(math.log2(length))  # rounded, so that calibration reuses the pilots
    # The members that may decide get the longest pilots. Those that are soon far below log B need none.
    efforts = np.array([1 / (1 + 10 * (top.drift - m.drift) / (abs(top.drift) + top.toll)) for m in found])
    efforts[[m.drift < -4 * abs(top.drift) - top.toll for m in found]] = 0
    for k, (member, effort) in enumerate(
        zip(members_of(test.statistic).statistics, efforts / efforts.sum(), strict=True)
    ):
        if isinstance(member, Balanced) and effort:
            found[k] = movers.measured(member, true_snr, flip_prob, length, round(effort, 3), seed)
    model, doubt = strides.Model(test, found, true_snr, flip_prob), found[strides.leader(found)].error
    looks = 100 + sum(length / mover.block for mover in found if mover.block)
    work = looks * sum(3 + mover.phases for mover in found)
    trials = int(np.clip(round(_WORK / 2.5 / work, -3), _TRIALS / 12, _TRIALS))
    run = model.trials(trials, rng)
    to_h1, p, p_error = model.rare_decision(trials // 4, rng)
    if p_error > run.p_se or not p:
        p, p_error = float(np.mean(run.accepted_h1 == to_h1)), run.p_se
    on_rates = _ON_RATES if not test.statistic.blockwise else _ON_BETS if any(m.block for m in found) else _ON_BETS / 2
    on_times = _ON_TIMES * (2 if sum(bool(mover.block) for mover in found) > 1 else 1)  # blocks blur the correlations
    asn_error = math.hypot(run.asn_se, run.asn * math.hypot(on_times, doubt))
    p_error = math.hypot(p_error, on_rates * min(p, 1 - p))
    return Forecast(run, asn_error, to_h1, p, p_error, f"simulation in strides of {trials:,} trials")


def _coarser(test: SPRT, true_snr: float, flip_prob: float, factor: int) -> SPRT:
    """The test for samples that each stand for `factor`."""
    members = members_of(test.statistic)
    fine, first, _ = _rough(test, true_snr, flip_prob)
    coarse = [spectra.coarser_statistic(member, factor) for member in members.statistics]
    # Coarser steps overshoot further, which nearer thresholds make up for.
    jumps = movers.rough(coarse[first], *spectra.coarser(true_snr, flip_prob, factor)).overshoot
    below, above = np.subtract(jumps, fine[first].overshoot).clip(0, min(-test.log_b, test.log_a) / 2)
    statistic = Bank(coarse, members.weights.tolist()) if len(coarse) > 1 else coarse[0]
    deadline = test.max_samples and math.ceil(test.max_samples / factor)
    return SPRT(statistic, max_samples=deadline, thresholds=(test.log_b + below, test.log_a - above))


@lru_cache(maxsize=32)
def _trials(test: SPRT, true_snr: float, flip_prob: float, share: float, seed: int) -> Simulation:
    """Real trials, on a grid as coarse as the spin allows. `share` scales their number."""
    members, (_, first, length) = members_of(test.statistic).statistics, _rough(test, true_snr, flip_prob)
    fastest = max(members[first].spin[1], flip_prob if true_snr else 0.0)
    factor = max(math.floor(min(_COARSEST / fastest, length / 1500)), 1)
    plain = all(
        isinstance(m, Telegraph) or (isinstance(m, Filtered) and m == Filtered(m.snr, m.flip_prob, m.noise_var))
        for m in members
    )
    factor, deadline = factor if plain else 1, test.max_samples
    if factor > 1:
        test, (true_snr, flip_prob) = (
            _coarser(test, true_snr, flip_prob, factor),
            spectra.coarser(true_snr, flip_prob, factor),
        )
    each = 0.25 if all(isinstance(member, Telegraph) for member in members) else 1.5  # they advance as a team
    work = length / factor * 2 * test.statistic.channels + (length / factor + 5000) * each * len(members)
    trials = math.ceil(share * np.clip(_WORK / work, 200, _TRIALS / 2))
    run = race({0: Entry(test, trials, true_snr, flip_prob)}, np.random.default_rng([seed, true_snr > 0]))[0]
    return replace(run, n=np.minimum(run.n * factor, deadline or run.n.max() * factor))


def _reweighted(test: SPRT, true_snr: float, flip_prob: float, seed: int) -> tuple[float, float] | None:
    """For exact ratios: an error under one hypothesis is a common event under the other, weighted by the ratio."""
    members = members_of(test.statistic).statistics
    weights = members_of(test.statistic).weights
    own = [k for k, member in enumerate(members) if (member.snr, member.spin[1]) == (true_snr, flip_prob)]
    if not all(isinstance(member, Telegraph) for member in members) or (true_snr and not own):
        return None
    if true_snr:
        run = _trials(test, 0.0, test.statistic.spin[1], 1.0, seed)
        parts = [(1.0, np.where(run.accepted_h1, -np.inf, np.asarray(run.members)[:, own[0]]))]
    else:  # a bank's ratio is that of a spin drawn from its members
        runs = (
            _trials(test, m.snr, m.spin[1], 1.0 if len(members) == 1 else w / 4, seed)
            for m, w in zip(members, weights, strict=True)
        )
        parts = [(w, np.where(run.accepted_h1, -run.llr, -np.inf)) for w, run in zip(weights, runs, strict=True)]
    pooled = np.exp(np.concatenate([exponents for _, exponents in parts]))
    if pooled.sum() < 20 * pooled.max():  # a few trials rule, and the standard error would lie
        return None
    p = sum(w * np.exp(exponents).mean() for w, exponents in parts)
    return min(float(p), 1.0), math.hypot(*(w * standard_error(np.exp(exponents)) for w, exponents in parts))


def _by_trials(test: SPRT, true_snr: float, flip_prob: float, seed: int) -> Forecast:
    run, to_h1 = _trials(test, true_snr, flip_prob, 1.0, seed), not true_snr
    counted = float(np.mean(run.accepted_h1 == to_h1)), run.p_se
    p, p_error = _reweighted(test, true_snr, flip_prob, seed) or counted
    return Forecast(run, run.asn_se, to_h1, p, p_error, f"simulation of {run.n.size:,} trials")
