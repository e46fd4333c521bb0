"""Checks of the tests' assumptions on the data, in constant memory.

Each check fires by chance on about one clean record in a thousand, or fewer.
"""

import math

import numpy as np
from scipy import special

from oscar_lib import laws
from oscar_lib._checks import Array
from oscar_lib._jit import kernel
from oscar_lib.chain.stage import Stateful

from .balance import Balance
from .settings import Settings

LEVEL = 5e-4  # chance of a false warning, per check and channel
_REMEDY = "; --test balanced withstands this"
_FEWEST = 10  # samples below which only the noise level is checked
_HEAD, _LAGS, _SPANS = 1024, 4, (16, 256)
_TOP, _TOP_COUNT, _TOP_AT, _BOTTOM, _BOTTOM_COUNT, _BOTTOM_AT = range(6)


@kernel()
def _accumulate(x: Array, before: int, origin: float, sums: Array, recent: Array, spans: Array, ends: Array) -> None:
    """Strictly in order, so that the totals do not depend on the chunks."""
    total, square, lag1, lag2, lag3, lag4 = sums
    a, b, c, d = recent
    short, long = spans[0], spans[2]
    top, bottom = ends[_TOP], ends[_BOTTOM]
    for k in range(x.size):
        n, v = before + k + 1, x[k] - origin
        total, square, short = total + v, square + v * v, short + v
        lag1, lag2, lag3, lag4 = lag1 + v * a, lag2 + v * b, lag3 + v * c, lag4 + v * d
        a, b, c, d = v, a, b, c
        if n % _SPANS[0] == 0:
            spans[1] += short * short
            long, short = long + short, 0.0
            if n % _SPANS[1] == 0:
                spans[3] += long * long
                long = 0.0
        if v > top:
            top, ends[_TOP_COUNT], ends[_TOP_AT] = v, 0, n
        if v < bottom:
            bottom, ends[_BOTTOM_COUNT], ends[_BOTTOM_AT] = v, 0, n
        if v == top:
            ends[_TOP_COUNT] += 1
        if v == bottom:
            ends[_BOTTOM_COUNT] += 1
    sums[:], recent[:] = (total, square, lag1, lag2, lag3, lag4), (a, b, c, d)
    spans[0], spans[2], ends[_TOP], ends[_BOTTOM] = short, long, top, bottom


class Monitor(Stateful):
    """Running totals of one channel, kept about its first value."""

    carried = ("n", "head", "sums", "recent", "spans", "ends")

    def __init__(self) -> None:
        self.n, self.head = 0, np.empty(0)
        self.sums, self.recent, self.spans = np.zeros(2 + _LAGS), np.zeros(_LAGS), np.zeros(4)
        self.ends = np.array([0.0, 0, 1, 0, 0, 1])

    def update(self, x: Array) -> None:
        if x.size:
            self.head = np.r_[self.head, x[: _HEAD - self.head.size]]
            _accumulate(x, self.n, self.head[0], self.sums, self.recent, self.spans, self.ends)
            self.n += x.size
            if not math.isfinite(self.sums[1]):
                raise ValueError(f"values too large to square, by sample {self.n:,}")

    @property
    def mean(self) -> float:
        return float(self.head[0] + self.sums[0] / self.n)

    @property
    def variance(self) -> float:
        return max(float(self.sums[1] - self.sums[0] ** 2 / self.n) / max(self.n - 1, 1), 0.0)

    def correlation(self, lag: int) -> float:
        centre = self.sums[0] / self.n
        edges = (self.head[:lag] - self.head[0]).sum() + self.recent[:lag].sum()
        product = self.sums[1 + lag] - centre * (2 * self.sums[0] - edges) + (self.n - lag) * centre**2
        return float(product / ((self.n - 1) * self.variance))

    def wander(self, k: int) -> tuple[int, float]:
        """Number of whole spans of `_SPANS[k]` samples, and their sums' variance over that of white noise."""
        blocks = self.n // _SPANS[k]
        total = self.sums[0] - self.spans[0] - (self.spans[2] if k else 0)
        spread = (self.spans[2 * k + 1] - total**2 / max(blocks, 1)) / max(blocks - 1, 1)
        return blocks, float(spread / (_SPANS[k] * self.variance))


def _z(level: float = LEVEL) -> float:
    return float(-special.ndtri(level / 2))


def spikes(name: str, m: Monitor) -> list[str]:
    """The most extreme sample, if Gaussian noise of the others' spread would not have made it."""
    if m.n < _FEWEST or not m.variance:
        return []
    centre = m.sums[0] / m.n
    size, at = max((m.ends[_TOP] - centre, m.ends[_TOP_AT]), (centre - m.ends[_BOTTOM], m.ends[_BOTTOM_AT]))
    others = math.sqrt(max((m.n - 1) * m.variance - size**2 * m.n / (m.n - 1), 1e-12 * m.variance) / (m.n - 2))
    if size / others <= -special.stdtrit(m.n - 2, LEVEL / (2 * m.n)):
        return []
    return [
        f"{name} has a spike of {size / others:.1f} standard deviations at its sample {at:,.0f}; "
        "one outlier can pass for a spin" + _REMEDY
    ]


def recorder_faults(name: str, m: Monitor) -> list[str]:
    """Clipping and coarse quantisation, in the samples as recorded."""
    if m.n < _FEWEST or not m.variance:
        return []
    found, sd = [], math.sqrt(m.variance)
    levels = np.unique(m.head)
    grain = float(np.diff(levels).min()) / sd if levels.size > 1 else 0.0
    if grain > 0.5 and levels.size < m.head.size / 2:
        found.append(f"{name} is coarsely quantised, in steps of {grain:.2g} standard deviations; raise the gain")
    else:
        # On a grid, the outermost level is hit again with about this chance.
        again = min(max(-math.expm1(-grain * math.sqrt(2 * math.log(m.n) + 4)), 1e-3), 0.99)
        pile, value = max((m.ends[_TOP_COUNT], m.ends[_TOP]), (m.ends[_BOTTOM_COUNT], m.ends[_BOTTOM]))
        if again ** (pile - 1) < LEVEL:
            found.append(f"{name} looks clipped: {pile:,.0f} samples sit at {value + m.head[0]:.6g}; widen the range")
    return found


def noise_faults(name: str, m: Monitor, spin_share: float, memory: float) -> list[str]:
    """Correlation, a changing level and an offset, beyond what a spin could cause.

    The spin may hold `spin_share` of the variance; `memory` is the sum of its correlations.
    """
    if m.n < _FEWEST or not m.variance:
        return []
    found = []
    lag = max(range(1, _LAGS + 1), key=lambda lag: abs(m.correlation(lag)))
    rho = m.correlation(lag)
    # Below 0.005, what the paper's filter leaves between kept samples, no test here is upset.
    correlated = abs(rho) > (spin_share if rho > 0 else 0) + 0.005 + _z(LEVEL / _LAGS) / math.sqrt(m.n)
    if correlated:
        found.append(f"{name} has correlated samples ({rho:+.3f} at lag {lag}), but the error rates assume white noise")
    inflation = 1 + spin_share * memory
    for k, span in enumerate(_SPANS):
        blocks, ratio = m.wander(k)
        if blocks >= 4:
            limit = (1.05 + spin_share * span) * math.exp(laws.log_energy_quantile(blocks - 1, LEVEL / 2, True))
            if ratio > limit and not correlated:
                found.append(
                    f"{name} has correlated samples: it drifts, over {span} of them, more than white noise would"
                )
                correlated = True
            inflation = max(inflation, ratio if spin_share or correlated else 1)
    early = m.head[: m.n // 2] - m.mean
    first = float(np.sum(early**2))
    rest, later = (m.n - 1) * m.variance - first, m.n - early.size
    change = math.log(max(rest / later, 1e-12 * m.variance) / max(first / early.size, 1e-12 * m.variance))
    if abs(change) > _z() * math.sqrt(2 / (early.size - 3) + 2 / (later - 3)) * (1 + spin_share):
        found.append(
            f"{name} has no steady noise level: after sample {early.size:,} its variance is "
            f"{math.exp(change):.2g} times what it was"
        )
    if abs(m.mean) > -special.stdtrit(m.n - 1, LEVEL / 2) * math.sqrt(m.variance * inflation / m.n):
        found.append(
            f"{name} has an offset of {m.mean:.3g}, {abs(m.mean) / math.sqrt(m.variance):.2g} standard deviations"
            + ("; unless the spin hardly flips, that is a fault which passes for a spin" if spin_share else "")
        )
    return [fault + _REMEDY for fault in found]


def level_faults(monitors: list[Monitor], noise_var: float | None) -> list[str]:
    """A noise level that the data contradicts. A spin can only add to the in-phase variance."""
    i, q = monitors[0], monitors[-1]
    if i.n < 3:
        return []
    if noise_var is None:
        if i.variance < q.variance * math.exp(laws.log_ratio_quantile(i.n - 1, LEVEL, False)):
            return [
                f"the quadrature channel is noisier than the in-phase one "
                f"(variance {q.variance:.4g} against {i.variance:.4g}); are they swapped, their gains unequal, "
                "or the spin at another phase (--any-phase)?"
            ]
        return []
    low, high = (noise_var * math.exp(laws.log_energy_quantile(q.n - 1, LEVEL, upper)) for upper in (False, True))
    if q is not i and not low < q.variance < high:
        return [f"the quadrature channel contradicts --noise-var {noise_var:.4g}: its variance is {q.variance:.4g}"]
    if i.variance < low:
        return [f"the in-phase variance, {i.variance:.4g}, is below --noise-var {noise_var:.4g}, which hides a spin"]
    return []


def white_noise_faults(tested: list[Monitor], settings: Settings, turned: bool) -> list[str]:
    """What upsets every test but `Balanced`. If the spin seems `turned`, it may be in both channels."""
    i, snr = tested[0], settings.power
    # The spin's share of the variance is the design value, or more if the data says so.
    share = max(snr / (1 + snr), 1 - (settings.noise_var or tested[-1].variance) / i.variance)
    if share > snr / (1 + snr):
        share = min(1.0, share + 2 * math.sqrt(2 / i.n))
    # An offset looks like a spin that never flips. Unless told otherwise, allow it 100 samples of memory.
    memory = min(1 / max(min(settings.flip_probs, default=0.01), 1e-12), i.n)
    found = noise_faults("the in-phase channel", i, 1.0 if turned else share, memory)
    for q in tested[1:]:
        found += noise_faults("the quadrature channel", q, float(turned), memory * turned)
    return found + ([] if turned else level_faults(tested, settings.noise_var))


def assumption_faults(
    names: list[str], raw: list[Monitor], tested: list[Monitor], balance: Balance, settings: Settings, control: bool
) -> list[str]:
    """Every warning for a run; `tested` holds the in-phase channel and, if there is one, the quadrature."""
    found, robust, i = [], settings.test == "balanced", tested[0]
    for name, m in zip(names, raw, strict=False):
        found += ([] if robust else spikes(f"channel {name!r}", m)) + recorder_faults(f"channel {name!r}", m)
    if i.n < 3 or not i.variance:
        return found
    if len(tested) == 2 and (robust or not settings.noise_var) and np.array_equal(i.head, tested[1].head):
        return [*found, "the two channels are identical, so the quadrature channel is no noise reference"]
    # Coloured noise alone correlates the correlator's two outputs, and harmlessly.
    phase = None if settings.any_phase else balance.phase_deg(only_slow=bool(settings.t_skip))
    if phase is not None and control:
        found.append("the control is correlated with the recording, so it may hold the same spin")
    elif phase is not None:
        remedy = "correct --t-zero" if settings.t_skip else "turn the phase"
        found.append(
            f"the channels are correlated with each other, as by a spin at a phase of {phase:.0f}°, which this test "
            f"can miss: {remedy}, or use --test balanced --any-phase"
        )
    if robust:
        return found + balance.faults(settings.flip_probs, settings.any_phase)
    if i is not raw[0]:  # a jump in frequency becomes a spike only in the correlator
        for side, m in zip(("in-phase", "quadrature"), tested, strict=False):
            found += spikes(f"the {side} channel", m)
    return found + white_noise_faults(tested, settings, turned=phase is not None and not control)
