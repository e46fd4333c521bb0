"""What two channels have in common: a spin at another phase, or mere correlation."""

import math

import numpy as np

from oscar_lib.stats.base import Statistic

from ..spectrum import Bins
from .excess import CONSTANT, COSINE, Excess, Regression
from .response import FEWEST_BINS, Sought, usable_bins

_TURNED_SCORE = 3.4  # standard errors, which clean noise exceeds about once in 1,000 records
_TURNED_DEG = 10.0  # derived: a spin turned by less keeps 94% of its effect on the test


def turned_spin(bins: Bins, statistic: Statistic, behind_correlator: bool = False) -> float | None:
    """The phase of a spin that is surely not in phase, in degrees from the first channel towards the second.

    None if the channels share nothing, or only what is no spin, such as a hum or white noise. If the channels are
    `behind_correlator`, coloured noise also correlates each with the other's neighbouring samples, which is no spin.
    """
    bins = usable_bins(bins)
    if bins.frequency.size < FEWEST_BINS:
        return None
    excess = Excess(bins, any_phase=True)
    flip_probs = Sought.by(statistic).flip_probs
    expected = [CONSTANT, COSINE] if behind_correlator else [CONSTANT]
    along, across = Regression(excess, flip_probs, smooth_only=True).spin_scores(expected)
    if max(np.abs(across).max(), -along.min()) < _TURNED_SCORE:  # as it mostly is; the search for shapes is slow
        return None
    regression = Regression(excess, flip_probs)
    parts = regression.parts(regression.select(expected))
    along, across = parts.spin_score
    if max(abs(across), -along) < _TURNED_SCORE:
        return None
    weights = bins.width * np.abs(parts.spin).sum(axis=0)
    spin = parts.spin @ weights
    rest = sum((part * excess.prominence) @ weights for shape, part in parts.shapes.items() if shape.kind != "gain")
    phase_deg = math.degrees(math.atan2(spin[1], spin[0])) / 2
    if abs(phase_deg) < _TURNED_DEG or np.linalg.norm(rest) > np.linalg.norm(spin):
        return None
    return phase_deg


def are_correlated(bins: Bins) -> bool:
    """Whether the two channels are surely correlated, over all frequencies together."""
    bins = usable_bins(bins)
    if bins.frequency.size < FEWEST_BINS:
        return False
    weights = 1 / (bins.variance * bins.dispersion)
    return bool(abs(bins.contrast.imag @ weights) > _TURNED_SCORE * math.sqrt(weights.sum()))
