"""Checks of each channel's samples: faults of the recorder, and noise that is not white, Gaussian and steady.

Each function returns its findings. Each check fires by chance on about one clean record in 2,000, or fewer.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from oscar_lib import laws
from oscar_methods.lookalikes.findings import EITHER, FALSE_SPIN, MISS, Answers, Finding, times

from .monitor import LAGS, SPANS, Monitor

CHANCE = 5e-4  # of a false warning, for each check and channel. Chosen so that all together stay under 1%
_FEWEST = 10  # samples below which only the noise level is checked
_HARMLESS_CORRELATION = 0.005  # derived: what the paper's filter leaves between kept samples, which upsets no test
_HARMLESS_WANDER = 1.05  # the same allowance for the variance of sums. Chosen
_COARSE_STEP = 0.5  # standard deviations. Derived: rounding to such steps adds 2% to the variance


@dataclass(frozen=True)
class Channel:
    """One channel's samples, and what they mean to the test."""

    name: str
    monitor: Monitor
    if_louder: Answers  #: the answers that more power in it can cause
    spin: float | None  #: the designed spin's variance, in the samples' unit squared; None if they are not comparable

    @property
    def if_quieter(self) -> Answers:
        """The answers that less power in it can cause."""
        return EITHER - self.if_louder or EITHER

    def fault(self, kind: str, what: str, endangers: Answers, variance: float = 0.0, remedy: str = "") -> list[Finding]:
        """A finding about this channel. `variance` is what the fault adds or takes, if that is known."""
        size = f"that is {times(variance / self.spin)} the designed spin's power" if variance and self.spin else ""
        return [Finding(kind, f"{self.name} {what}", endangers, size, remedy)]


def _two_sided_score(chance: float) -> float:
    return float(-special.ndtri(chance / 2))


def _can_check(monitor: Monitor) -> bool:
    return monitor.n >= _FEWEST and monitor.variance > 0


def spikes(channel: Channel, knows_the_noise: bool) -> list[Finding]:
    """The most extreme sample, if Gaussian noise with the spread of the others would not have made it.

    A noise variance that is given may count the spikes. The other samples are then quieter than the test expects.
    """
    monitor = channel.monitor
    if not _can_check(monitor):
        return []
    n = monitor.n
    size, at = monitor.farthest()
    others = (n - 1) * monitor.variance - size**2 * n / (n - 1)
    score = size / math.sqrt(max(others, 1e-12 * monitor.variance) / (n - 2))
    if score <= -special.stdtrit(n - 2, CHANCE / (2 * n)):
        return []
    what = f"has a spike of {score:.1f} standard deviations at its sample {at:,}"
    return channel.fault("spike", what, EITHER if knows_the_noise else channel.if_louder, size**2)


def recorder_faults(channel: Channel) -> list[Finding]:
    """Clipping and coarse quantisation, in the samples as recorded."""
    monitor = channel.monitor
    if not _can_check(monitor):
        return []
    levels = np.unique(monitor.head)
    step = float(np.diff(levels).min()) / math.sqrt(monitor.variance) if levels.size > 1 else 0.0
    if step > _COARSE_STEP and levels.size < monitor.head.size / 2:
        what = f"is coarsely quantised, in steps of {step:.2g} standard deviations"
        return channel.fault("rounding", what, EITHER, step**2 / 12 * monitor.variance, "raise the gain")
    # On a grid, Gaussian noise hits its outermost level again with about this chance.
    hit_again = -math.expm1(-step * math.sqrt(2 * math.log(monitor.n) + 4))
    count, value = monitor.commoner_extreme()
    if min(max(hit_again, 1e-3), 0.99) ** (count - 1) < CHANCE:
        what = f"looks clipped: {count:,} samples sit at {value:.6g}"
        # Derived: a sample that is clipped far out in a Gaussian tail loses about twice the variance.
        lost = 2 * monitor.variance * count / monitor.n
        return channel.fault("clipping", what, channel.if_quieter, lost, "widen the range")
    return []


def noise_faults(channel: Channel, spin_share: float, memory: float, if_slow: Answers) -> list[Finding]:
    """Correlation, a changing level and an offset, beyond what a spin could cause.

    The spin may hold `spin_share` of the variance; `memory` is the sum of its correlations over all lags. `if_slow` are
    the answers that slow noise in this channel can cause.
    """
    monitor = channel.monitor
    if not _can_check(monitor):
        return []
    correlated = _short_correlation(channel, spin_share, if_slow)
    inflation = 1 + spin_share * memory  # of the mean's variance, over that of white noise
    for k, span in enumerate(SPANS):
        spans, ratio = monitor.wander(k)
        if spans < 4:
            continue
        by_chance = math.exp(laws.log_energy_quantile(spans - 1, CHANCE / 2, True))
        if not correlated and ratio > (_HARMLESS_WANDER + spin_share * span) * by_chance:
            what = f"has correlated samples: it drifts, over {span} of them, more than white noise would"
            correlated = channel.fault("correlation", what, if_slow, (ratio - 1) / span * monitor.variance)
        if spin_share or correlated:
            inflation = max(inflation, ratio)
    return correlated + _level_change(channel, spin_share) + _offset(channel, spin_share, inflation)


def _short_correlation(channel: Channel, spin_share: float, if_slow: Answers) -> list[Finding]:
    monitor = channel.monitor
    lag = max(range(1, LAGS + 1), key=lambda lag: abs(monitor.correlation(lag)))
    correlation = monitor.correlation(lag)
    by_spin = spin_share if correlation > 0 else 0.0
    by_chance = _two_sided_score(CHANCE / LAGS) / math.sqrt(monitor.n)
    if abs(correlation) <= by_spin + _HARMLESS_CORRELATION + by_chance:
        return []
    what = f"has correlated samples ({correlation:+.3f} at lag {lag}), but the error rates assume white noise"
    # A hum has a negative correlation at some lags, and so has noise that is faster than white.
    endangers = if_slow if monitor.correlation(1) > 0 else EITHER
    return channel.fault("correlation", what, endangers, abs(correlation) * monitor.variance)


def _level_change(channel: Channel, spin_share: float) -> list[Finding]:
    """Compare the variance of the first samples with that of the rest."""
    monitor = channel.monitor
    early = monitor.head[: monitor.n // 2] - monitor.mean
    early_energy = float(np.sum(early**2))
    later = monitor.n - early.size
    later_energy = (monitor.n - 1) * monitor.variance - early_energy
    least = 1e-12 * monitor.variance
    ratio = max(later_energy / later, least) / max(early_energy / early.size, least)
    error = math.sqrt(2 / (early.size - 3) + 2 / (later - 3)) * (1 + spin_share)
    if abs(math.log(ratio)) <= _two_sided_score(CHANCE) * error:
        return []
    what = f"has no steady noise level: after sample {early.size:,} its variance is {ratio:.2g} times what it was"
    return channel.fault("level", what, EITHER, abs(later_energy / later - early_energy / early.size))


def _offset(channel: Channel, spin_share: float, inflation: float) -> list[Finding]:
    monitor = channel.monitor
    error = math.sqrt(monitor.variance * inflation / monitor.n)
    if abs(monitor.mean) <= -special.stdtrit(monitor.n - 1, CHANCE / 2) * error:
        return []
    size = abs(monitor.mean) / math.sqrt(monitor.variance)
    what = f"has an offset of {monitor.mean:.3g}, {size:.2g} standard deviations"
    if spin_share:
        what += ", unless it holds a spin that hardly flips"
    return channel.fault("offset", what, channel.if_louder, monitor.mean**2)


def surely_smaller(one: Monitor, other: Monitor, factor: float = 1.0) -> bool:
    """Whether `factor` times the variance of `one` is surely below that of `other`, by an F test."""
    return factor * one.variance < other.variance * math.exp(laws.log_ratio_quantile(one.n - 1, CHANCE, False))


def is_scaled_up(one: Monitor, other: Monitor, factor: float) -> bool:
    """Whether `one` has over `factor` times the variance of `other`, and the square of its usual step has too.

    A wrong unit scales both. Drift, a glitch or a strong spin hardly changes the usual step from sample to sample.
    """
    steps, other_steps = (np.median(np.diff(monitor.head) ** 2) for monitor in (one, other))
    return surely_smaller(other, one, factor) and bool(steps > factor / 2 * other_steps)  # a median scatters more


def contradicted_noise_var(channels: list[Channel], noise_var: float) -> list[Finding]:
    """A given noise variance that the data contradicts. A spin can only add to the in-phase variance."""
    i = channels[0]
    n = i.monitor.n
    low, high = (noise_var * math.exp(laws.log_energy_quantile(n - 1, CHANCE, upper)) for upper in (False, True))
    for channel in reversed(channels):
        variance = channel.monitor.variance
        if variance < low or (variance > high and channel is not i):
            what = f"contradicts --noise-var {noise_var:.4g}: its variance is {variance:.4g}"
            endangers = MISS if variance < low else FALSE_SPIN
            return channel.fault("noise level", what, endangers, abs(variance - noise_var))
    return []
