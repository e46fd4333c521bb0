"""How `Balanced` and `BalancedSignal` cut the record: the length of a block, its groups of samples, and its modes.

A block is a run of groups, and a group is a run of samples that are summed. The modes are slow cosines over the
groups. They are nearly independent both for the spin and for any noise whose spectrum is smooth.
"""

import math
from functools import lru_cache

import numpy as np

from oscar_lib._checks import Array

from .balanced_kernels import BANDS, MOST_GROUPS, Design

PHASES = 16  #: tried by `any_phase`, over half a turn; the nearest is at most 5.6° off, and keeps 98% of the score

# Limits on the length of a block. All three are tuned.
_FEWEST_FLIPS = 2.5  # expected in a block: with fewer, it too often holds none, and the spin looks like an offset
_MOST_FLIPS = 32  # with more, the 64 modes no longer span the spin's band
_FEWEST_SAMPLES = 32

_VECTOR = 16  # rows of modes are padded to a multiple of this, for the processor's vector instructions


def _width(snr: float, flip_prob: float) -> float:
    """The bandwidth of the spin's Wiener filter over that of the spin: a strong spin stands out further."""
    return math.sqrt(1 + snr / flip_prob)


def best_length(snr: float, flip_prob: float) -> float:
    """The length of block that makes the test shortest in white noise.

    A block loses a share of about 4 / (flip_prob · length) of its information with its mean and slope, and about
    information · length by being a single bet. The sum is least where the two are equal.

    Parameters
    ----------
    snr, flip_prob
        Of the spin, per sample.

    Returns
    -------
    float
        In samples.
    """
    width = _width(snr, flip_prob)
    information = snr**2 / (4 * flip_prob * width * (1 + width))  # per sample
    best = math.sqrt(4 / (flip_prob * information))
    return max(min(best, _MOST_FLIPS / flip_prob), _FEWEST_FLIPS / flip_prob, _FEWEST_SAMPLES)


def _prime_below(n: float) -> int:
    return next(k for k in range(int(n), 1, -1) if all(k % j for j in range(2, math.isqrt(k) + 1)))


def _finest_group(length: float) -> int:
    """The fewest samples in a group that let a block of this length fit into the state."""
    return math.ceil(length / (MOST_GROUPS - 12))


def _cut(snr: float, flip_prob: float, length: float) -> tuple[int, int]:
    """Samples in a group, and groups in a block."""
    coarsest = round(0.2 / (flip_prob * _width(snr, flip_prob)))  # loses about 2% of the information
    group = max(_finest_group(length), min(coarsest, int(length / BANDS[-1])))
    # A prime number of groups seldom holds a whole number of periods of a hum, which would make all blocks alike.
    return group, _prime_below(length / group)


def _reddest(snr: float, flip_prob: float, length: float) -> float:
    """How red the noise may be before blocks of this length are doubled. The numbers are tuned.

    Redness is the noise's density in the spin's band over that of white noise of its variance. Red noise hides the
    spin as a lower SNR would, and it has a memory of about as many samples as it is red.
    """
    if length > 2 * _MOST_FLIPS / flip_prob:
        return math.inf
    hiding = (red for red in np.geomspace(2, 1e6, 100) if best_length(snr / red, flip_prob) > 1.7 * length)
    remembering = max(length / 24, 3)
    return float(min(next(hiding, math.inf), remembering))


def _group_covariance(flip_prob: float, group: int, groups: int) -> Array:
    """Of a spin's sums over successive groups of samples, over the variance that white noise would give them.

    These are geometric sums of the spin's autocorrelation r^lag, where r = 1 - 2 · flip_prob.
    """
    r = 1 - 2 * flip_prob
    lags = np.abs(np.subtract.outer(np.arange(groups), np.arange(groups)))
    faded = -math.expm1(group * math.log1p(-2 * flip_prob)) if r else 1.0  # 1 - r^group
    within = 1 + r / flip_prob * (1 - faded / (2 * flip_prob * group))
    between = r * (faded / (2 * flip_prob)) ** 2 / group * (r**group) ** np.maximum(lags - 1, 0)
    return np.where(lags, between, within)


def _basis(groups: int, modes: int) -> Array:
    """Orthonormal rows: a constant, a straight line, and then cosines of 2, 3, 4, ... half periods."""
    place = (np.arange(groups) + 0.5) / groups
    shapes = np.cos(np.pi * np.outer(place, np.arange(modes + 2)))
    shapes[:, 1] = place
    return np.ascontiguousarray(np.linalg.qr(shapes)[0].T)


def _design(flip_prob: float, any_phase: bool, group: int, groups: int, wanted: float) -> Design:
    """Blocks of that shape, with about `wanted` modes, for an SNR of 1 and noise of any redness."""
    count = int(min(wanted, groups - 2, BANDS[-1])) // 2 * 2
    basis = _basis(groups, count)
    spin = np.einsum("mj,mj->m", basis @ _group_covariance(flip_prob, group, groups), basis)
    angles = 2 * np.pi * np.arange(PHASES if any_phase else 1) / PHASES
    unflipped = (1 - flip_prob) ** (group * groups)  # such a block shows no spin, and its bet is a toss of a coin
    return Design(
        snr=1.0,
        group=group,
        ramp=basis[1],
        modes=np.pad(basis[2:], ((0, 0), (0, -groups % _VECTOR))),
        spin=spin[2:],
        bands=np.array([edge for edge in BANDS if edge < count - 4] + [count]),
        kept=1 - float(spin[0] + spin[1]) / (group * groups),
        stake=1 - max(unflipped, 1e-3),
        reddest=math.inf,
        phases=np.array([np.cos(angles), np.sin(angles)]),
    )


@lru_cache(maxsize=256)
def design_for_snr(snr: float, flip_prob: float, any_phase: bool, rung: int) -> Design:
    """The blocks of a `Balanced`.

    Parameters
    ----------
    snr, flip_prob, any_phase
        As for `Balanced`.
    rung
        0 for white noise. Each further rung doubles the length.

    Returns
    -------
    Design
        All that the kernels need to know.
    """
    length = best_length(snr, flip_prob) * 2**rung
    group, groups = _cut(snr, flip_prob, length)
    # Modes faster than five times the spin's bandwidth hold under 1% of the information.
    wanted = 8 + 10 * length * flip_prob * _width(snr, flip_prob) / math.pi
    design = _design(flip_prob, any_phase, group, groups, wanted)
    return design._replace(snr=snr, reddest=_reddest(snr, flip_prob, length))


def rung_length(flip_prob: float, rung: int) -> float:
    """About how many samples a block of a `BalancedSignal` holds on that rung. Two rungs double it.

    Parameters
    ----------
    flip_prob, rung
        As for `design_for_signal`.

    Returns
    -------
    float
        In samples, before it is rounded to whole groups.
    """
    return max(_FEWEST_FLIPS / flip_prob, _FEWEST_SAMPLES) * 2 ** (rung / 2)


@lru_cache(maxsize=256)
def design_for_signal(flip_prob: float, any_phase: bool, rung: int) -> Design:
    """The blocks of a `BalancedSignal`, with as many modes as there is room for, since the SNR is not known.

    Parameters
    ----------
    flip_prob, any_phase
        As for `BalancedSignal`.
    rung
        0 for the shortest blocks that any spin of this flip probability can use.

    Returns
    -------
    Design
        For a spin of variance 1 that has passed no filter.
    """
    length = rung_length(flip_prob, rung)
    group = _finest_group(length)
    return _design(flip_prob, any_phase, group, _prime_below(length / group), math.inf)
