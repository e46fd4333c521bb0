"""Checks of each channel's samples: faults of the recorder, and noise that is not white, Gaussian and steady.

Each function returns its warnings. Each check fires by chance on about one clean record in 2,000, or fewer.
"""

import math

import numpy as np
from scipy import special

from oscar_lib import laws

from .monitor import LAGS, SPANS, Monitor

CHANCE = 5e-4  # of a false warning, for each check and channel. Chosen so that all together stay under 1%
_FEWEST = 10  # samples below which only the noise level is checked
_HARMLESS_CORRELATION = 0.005  # derived: what the paper's filter leaves between kept samples, which upsets no test
_HARMLESS_WANDER = 1.05  # the same allowance for the variance of sums. Chosen
_COARSE_STEP = 0.5  # standard deviations. Derived: rounding to such steps adds 2% to the variance


def _two_sided_score(chance: float) -> float:
    return float(-special.ndtri(chance / 2))


def _can_check(monitor: Monitor) -> bool:
    return monitor.n >= _FEWEST and monitor.variance > 0


def spikes(name: str, monitor: Monitor) -> list[str]:
    """The most extreme sample, if Gaussian noise with the spread of the others would not have made it."""
    if not _can_check(monitor):
        return []
    n = monitor.n
    size, at = monitor.farthest()
    others = (n - 1) * monitor.variance - size**2 * n / (n - 1)
    score = size / math.sqrt(max(others, 1e-12 * monitor.variance) / (n - 2))
    if score <= -special.stdtrit(n - 2, CHANCE / (2 * n)):
        return []
    return [
        f"{name} has a spike of {score:.1f} standard deviations at its sample {at:,}; one outlier can pass for a spin"
    ]


def recorder_faults(name: str, monitor: Monitor) -> list[str]:
    """Clipping and coarse quantisation, in the samples as recorded."""
    if not _can_check(monitor):
        return []
    levels = np.unique(monitor.head)
    step = float(np.diff(levels).min()) / math.sqrt(monitor.variance) if levels.size > 1 else 0.0
    if step > _COARSE_STEP and levels.size < monitor.head.size / 2:
        return [f"{name} is coarsely quantised, in steps of {step:.2g} standard deviations; raise the gain"]
    # On a grid, Gaussian noise hits its outermost level again with about this chance.
    hit_again = -math.expm1(-step * math.sqrt(2 * math.log(monitor.n) + 4))
    count, value = monitor.commoner_extreme()
    if min(max(hit_again, 1e-3), 0.99) ** (count - 1) < CHANCE:
        return [f"{name} looks clipped: {count:,} samples sit at {value:.6g}; widen the range"]
    return []


def noise_faults(name: str, monitor: Monitor, spin_share: float, memory: float) -> list[str]:
    """Correlation, a changing level and an offset, beyond what a spin could cause.

    The spin may hold `spin_share` of the variance; `memory` is the sum of its correlations over all lags.
    """
    if not _can_check(monitor):
        return []
    correlated = _short_correlation(name, monitor, spin_share)
    inflation = 1 + spin_share * memory  # of the mean's variance, over that of white noise
    for k, span in enumerate(SPANS):
        spans, ratio = monitor.wander(k)
        if spans < 4:
            continue
        by_chance = math.exp(laws.log_energy_quantile(spans - 1, CHANCE / 2, True))
        if not correlated and ratio > (_HARMLESS_WANDER + spin_share * span) * by_chance:
            correlated = [f"{name} has correlated samples: it drifts, over {span} of them, more than white noise would"]
        if spin_share or correlated:
            inflation = max(inflation, ratio)
    return correlated + _level_change(name, monitor, spin_share) + _offset(name, monitor, spin_share, inflation)


def _short_correlation(name: str, monitor: Monitor, spin_share: float) -> list[str]:
    lag = max(range(1, LAGS + 1), key=lambda lag: abs(monitor.correlation(lag)))
    correlation = monitor.correlation(lag)
    by_spin = spin_share if correlation > 0 else 0.0
    by_chance = _two_sided_score(CHANCE / LAGS) / math.sqrt(monitor.n)
    if abs(correlation) <= by_spin + _HARMLESS_CORRELATION + by_chance:
        return []
    return [f"{name} has correlated samples ({correlation:+.3f} at lag {lag}), but the error rates assume white noise"]


def _level_change(name: str, monitor: Monitor, spin_share: float) -> list[str]:
    """Compare the variance of the first samples with that of the rest."""
    early = monitor.head[: monitor.n // 2] - monitor.mean
    early_energy = float(np.sum(early**2))
    later = monitor.n - early.size
    later_energy = (monitor.n - 1) * monitor.variance - early_energy
    least = 1e-12 * monitor.variance
    ratio = max(later_energy / later, least) / max(early_energy / early.size, least)
    error = math.sqrt(2 / (early.size - 3) + 2 / (later - 3)) * (1 + spin_share)
    if abs(math.log(ratio)) <= _two_sided_score(CHANCE) * error:
        return []
    return [
        f"{name} has no steady noise level: after sample {early.size:,} its variance is {ratio:.2g} times what it was"
    ]


def _offset(name: str, monitor: Monitor, spin_share: float, inflation: float) -> list[str]:
    error = math.sqrt(monitor.variance * inflation / monitor.n)
    if abs(monitor.mean) <= -special.stdtrit(monitor.n - 1, CHANCE / 2) * error:
        return []
    size = abs(monitor.mean) / math.sqrt(monitor.variance)
    warning = f"{name} has an offset of {monitor.mean:.3g}, {size:.2g} standard deviations"
    if spin_share:
        warning += "; unless the spin hardly flips, that is a fault which passes for a spin"
    return [warning]


def surely_smaller(one: Monitor, other: Monitor, factor: float = 1.0) -> bool:
    """Whether `factor` times the variance of `one` is surely below that of `other`, by an F test."""
    return factor * one.variance < other.variance * math.exp(laws.log_ratio_quantile(one.n - 1, CHANCE, False))


def is_scaled_up(one: Monitor, other: Monitor, factor: float) -> bool:
    """Whether `one` has over `factor` times the variance of `other`, and the square of its usual step has too.

    A wrong unit scales both. Drift, a glitch or a strong spin hardly changes the usual step from sample to sample.
    """
    steps, other_steps = (np.median(np.diff(monitor.head) ** 2) for monitor in (one, other))
    return surely_smaller(other, one, factor) and bool(steps > factor / 2 * other_steps)  # a median scatters more


def contradicted_noise_var(monitors: list[Monitor], noise_var: float) -> list[str]:
    """A given noise variance that the data contradicts. A spin can only add to the in-phase variance."""
    i = monitors[0]
    last = monitors[-1]
    low, high = (noise_var * math.exp(laws.log_energy_quantile(last.n - 1, CHANCE, upper)) for upper in (False, True))
    if last is not i and not low < last.variance < high:
        return [f"the quadrature channel contradicts --noise-var {noise_var:.4g}: its variance is {last.variance:.4g}"]
    if i.variance < low:
        return [f"the in-phase variance, {i.variance:.4g}, is below --noise-var {noise_var:.4g}, which hides a spin"]
    return []
