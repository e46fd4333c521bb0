"""One channel's excess of power over the other, fitted as a spin beside whatever else it may hold.

A spin adds a Lorentzian to the spectrum of the in-phase channel. Unequal gains add the same share at every
frequency, drift adds ever more towards zero frequency, and a line adds to a few bins. `fit` tells them apart by
weighted least squares with forward selection: it starts from the best spin, and adds the shape that most improves the
fit for as long as that improvement is significant.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import chdtri

from oscar_lib._checks import Array
from oscar_lib.laws import spin_density

from ..spectrum import Bins

#: For each family of shapes, a bound on the chance that clean noise makes one of them significant. The bounds are
#: loose, as the shapes overlap and not every significant one matters. They are tuned so that sound records warn
#: about half as often as the 2% that is allowed. The cosine, which is what a correlation of neighbouring samples
#: gives, is never selected: it is fitted only where a caller expects it.
CHANCES = {"constant": 0.003, "cosine": 0.0, "drift": 0.003, "peak": 0.015, "band": 0.015}
_SMOOTH = 4  # the shapes that come first, and cover all bins
CONSTANT, COSINE, _PINK, _BROWN = range(_SMOOTH)
DRIFTS = [_PINK, _BROWN]
_WIDEST_LINE = 8  # bins. Chosen: a wider part is called a band
_MOST_SHAPES = 6  # chosen: enough for a few lines beside a gain error
_PEAK_CHANCE = 1e-4  # that a bin of smooth noise is taken for a peak. Chosen: a record has some hundred bins
_LOWEST_PEAK = 1.1  # times the neighbours' power. Chosen: a long record shows even the curvature of smooth noise
_SCATTER_CHANCE = 0.03  # that a bin's true scatter exceeds its upper limit. Chosen
_STEADIEST = 1e-3  # least scatter that is believed. Chosen, to keep rounding from making a difference certain
_NARROW = 3.0  # bins; a peak whose equivalent width is smaller rings for about a segment or longer
_RINGING_SCORE = 3.0  # standard errors by which a resonance's scatter exceeds a steady line's
_RINGING_SCATTER = 0.1  # and the least by which it does. Tuned on hums in a level that swings
_DETUNED = 0.02  # share of its frequency. Derived: a line further off slips a quarter cycle within a dozen of its own
_SMOOTHED_OVER = 15  # bins; chosen so that a line, of up to 7 bins, does not move their median
_SPINS_AN_OCTAVE = 2.5  # of flip probability. Chosen: any spin is then within 15% of one of them
_DISTINCT = 1.3  # factor by which two guesses at the unfiltered noise must differ to be both tried. Chosen
_STRONGER = 2.0 ** np.arange(8)  # multiples of the designed spin that are tried. Chosen: a far stronger one stands out
_FLIP_RANGE = 0.5, 2.0  # a spin may flip this much slower or faster than any that the test tries. Chosen


class Shape(NamedTuple):
    """Something other than a spin that the excess may hold."""

    family: str  #: a key of `CHANCES`
    first: int  #: the first bin that it covers
    end: int  #: one beyond the last

    @property
    def kind(self) -> str:
        """What a warning calls it: gain, drift, line or band."""
        if self.family in ("constant", "cosine"):
            return "gain"
        if self.family == "drift" or self.first == 0:
            return "drift"
        return "line" if self.end - self.first <= _WIDEST_LINE else "band"


@lru_cache(maxsize=16)
def _bands(size: int) -> tuple[Shape, ...]:
    """Runs of 1, 2, 4, ... of `size` bins. Those of one width overlap by half."""
    bands = []
    width = 1
    while width < size:
        starts = {*range(0, size - width, max(width // 2, 1)), size - width}
        bands += [Shape("band", start, start + width) for start in sorted(starts)]
        width *= 2
    return tuple(bands)


def running_median(values: np.ndarray) -> Array:
    """Smooth over the bins. The window narrows towards the slowest, or it would flatten a strong spin there."""
    half = _SMOOTHED_OVER // 2
    mirrored = np.concatenate([values[:half][::-1], values, values[-half:][::-1]])
    medians = np.sort(sliding_window_view(mirrored, _SMOOTHED_OVER))[:, half]
    for k in range(half):
        reach = max(k, 1)
        medians[k] = np.sort(values[: 2 * reach + 1])[reach]
    return medians


class Excess:
    """At each frequency, the power that the louder direction has beyond the quieter one, as a share of the latter.

    With a known phase there is one plane, in-phase against quadrature. At any phase there is a second plane, for
    axes turned by 45°, and a spin at the angle φ lies in the direction 2φ between the two.

    Parameters
    ----------
    bins
        The spectrum, without the bins that hold only leakage.
    any_phase
        Whether to look at the second plane too.
    """

    def __init__(self, bins: Bins, any_phase: bool) -> None:
        self.bins = bins
        contrast = bins.contrast if any_phase else bins.contrast.real + 0j
        smooth = running_median(contrast.real) + 1j * running_median(contrast.imag)
        size = np.abs(smooth).clip(max=1 - 1e-6)
        direction = np.exp(1j * np.angle(smooth))
        power = (bins.ii + bins.qq) / 2
        floor = running_median(power)
        #: How far each bin's power stands above its neighbours', as a factor.
        self.prominence = power / floor
        degrees = 4 * bins.count  # of freedom of the power, in two channels
        self._is_peak = self.prominence > np.maximum(chdtri(degrees, _PEAK_CHANCE) / degrees, _LOWEST_PEAK)
        half_difference = ((bins.ii - bins.qq) / 2 * direction.real) + bins.iq * direction.imag
        sides = running_median(power - half_difference), running_median(power + half_difference)
        #: The density along the quieter direction, which holds no spin.
        self.noise = np.maximum(np.minimum(*sides), 1e-9 * floor)
        # A line that the quieter direction has too makes any smooth excess a smaller share of its bins.
        quieter = power - np.abs(half_difference)
        self._dilution = np.where(self._is_peak, np.maximum(quieter / self.noise, 1), 1)
        size = size / (size + (1 - size) * self._dilution)

        # A contrast c means the excess 2 c / (1 - c), which is too steep to apply to one noisy bin. So it is applied
        # to the smoothed contrast, and the bin adds the contrast that is left once that much is divided out.
        turned = contrast / direction
        left = (turned.real - size + 1j * turned.imag * (1 - size)) / (1 - size * turned.real)
        slope = 2 * (1 + size) / (1 - size)
        values = direction * (2 * size / (1 - size) + slope * left)
        #: The excess, with a row for each plane.
        self.values = np.array([values.real, values.imag] if any_phase else [values.real])
        #: How much each bin's contrast scatters from segment to segment; 1 is Gaussian noise.
        self.scatter = np.maximum(bins.scatter.real, bins.scatter.imag) if any_phase else bins.scatter.real
        # A steady line is measured far better than noise of its power. The scatter is taken at its upper limit.
        degrees = np.maximum(bins.count - 1, 1e-3)
        at_most = self.scatter * degrees / np.maximum(chdtri(degrees, 1 - _SCATTER_CHANCE), 1e-30)
        self.errors = slope * np.sqrt(bins.variance * np.where(bins.count > 2, at_most.clip(_STEADIEST, 1), 1))

    def spin(self, flip_prob: float, unfiltered_noise: float) -> Array:
        """The excess of a spin of variance 1.

        Where the noise dips below `unfiltered_noise`, a filter is taken to have cut the spin by as much.
        """
        return spin_density(flip_prob, 2 * np.pi * self.bins.frequency) / np.maximum(self.noise, unfiltered_noise)

    def beside_peaks(self, rows: Array) -> Array:
        """Smooth excesses as they would be measured: in a line's bins, they are a share of that line's power too."""
        return rows / self._dilution

    def support(self, excess: Array) -> float:
        """Twice the log-likelihood ratio of this excess, which has a row for each plane, against none.

        For a small excess this is the fall in χ². Unlike that, it holds for a large one, whose contrast is skewed. With
        n Gaussian periodograms, an excess s and a contrast c along it, a bin has the likelihood ratio
        (1 + s)^n / (1 + s (1 - c) / 2)^2n. Here n is taken from the contrast's variance, which is about 1 / 2n.
        """
        bins = self.bins
        size = np.linalg.norm(excess, axis=0)
        along = np.sum(excess * [bins.contrast.real, bins.contrast.imag][: len(excess)], axis=0)
        per_periodogram = np.log1p(size) - 2 * np.log1p((size - along) / 2)
        return float(np.sum(per_periodogram / (bins.variance * bins.dispersion)))

    def support_for_at_least(self, spin: Array) -> float:
        """The most `support` that any multiple of this spin's excess has, if that multiple is no weaker."""
        spin = self.beside_peaks(spin)
        direction = np.ones(1)
        if len(self.values) > 1:  # the phase is the one that the data favours
            pull = self.bins.contrast @ (spin / (2 + spin) / self.bins.variance)
            direction = np.array([np.cos(np.angle(pull)), np.sin(np.angle(pull))])
        return max(self.support(np.outer(direction, factor * spin)) for factor in _STRONGER)

    def noise_in_band(self, flip_prob: float) -> float:
        """The noise's mean density where a spin of this flip probability has its power."""
        weights = self.bins.width * spin_density(flip_prob, 2 * np.pi * self.bins.frequency)
        return float(np.average(self.noise, weights=weights))

    def spins(self, flip_probs: Sequence[float]) -> Array:
        """A row for each spin that would be no surprise to a test of these flip probabilities.

        Noise that falls with frequency may have passed a filter together with the spin, or may be pink. So each flip
        probability comes with several guesses at the unfiltered noise: the noise at multiples of its corner frequency.
        """
        slowest = min(flip_probs) * _FLIP_RANGE[0]
        fastest = min(max(flip_probs) * _FLIP_RANGE[1], 0.5)
        rows = []
        for flip_prob in np.geomspace(slowest, fastest, 2 + int(_SPINS_AN_OCTAVE * np.log2(fastest / slowest))):
            corner = flip_prob / np.pi
            last = np.inf
            for level in np.interp(corner * np.array([0.25, 1, 4, 16]), self.bins.frequency, self.noise):
                if level < last / _DISTINCT:
                    rows.append(self.spin(flip_prob, level))
                    last = level
        return np.array(rows)

    @cached_property
    def shapes(self) -> list[Shape]:
        """A constant, a cosine, 1/f and 1/f² noise, each peak of the power, and bands of 1, 2, 4, ... bins.

        The power of both channels together says nothing of their difference. So its peaks, which are few, may be
        tested with less evidence than the many bands.
        """
        size = self.bins.frequency.size
        shapes = [Shape(family, 0, size) for family in ("constant", "cosine", "drift", "drift")]
        edges = np.flatnonzero(np.diff(self._is_peak, prepend=False, append=False))
        shapes += [Shape("peak", first, end) for first, end in edges.reshape(-1, 2).tolist()]
        return [*shapes, *_bands(size)]

    def ringing(self) -> list[Shape]:
        """The narrow peaks whose contrast wanders: resonances that each channel has to itself.

        Over a whole record their contrast may average out, but they favour one channel for as long as they ring.
        """
        found = []
        for shape in self.shapes:
            if shape.family == "peak" and shape.first > _SMOOTHED_OVER // 2:  # a strong spin peaks in the first bins
                heights = self.prominence[shape.first : shape.end] - 1
                top = shape.first + int(heights.argmax())
                steady = 1 - (heights.max() / self.prominence[top]) ** 2  # the scatter of a steady line in noise
                chance = _RINGING_SCORE * steady * np.sqrt(2 / self.bins.count[top])
                is_narrow = heights.sum() < _NARROW * heights.max()
                if is_narrow and self.scatter[top] > steady + max(chance, _RINGING_SCATTER):
                    found.append(shape)
        return found

    def turning_lines(self, frequencies: Sequence[float]) -> list[Shape]:
        """The peaks at any of these `frequencies` that every direction between the channels has.

        Such a line turns in the plane of the channels, as a hum does behind a lock-in.
        """
        bins = self.bins
        quietest = (bins.ii + bins.qq) / 2 - np.hypot((bins.ii - bins.qq) / 2, bins.iq)
        turns = quietest > self.noise * chdtri(2 * bins.count, _PEAK_CHANCE) / (2 * bins.count)
        found = []
        for shape in self.shapes:
            own = slice(shape.first, shape.end)
            if shape.family == "peak" and turns[own].any():
                centre = np.average(bins.frequency[own], weights=self.prominence[own] - 1)
                if any(abs(centre / frequency - 1) < _DETUNED for frequency in frequencies):
                    found.append(shape)
        return found

    def curves(self, unfiltered_noise: float, count: int) -> Array:
        """A row for each of the first `count` of `shapes`."""
        frequency = self.bins.frequency
        pink = 1 / (frequency * np.maximum(self.noise, unfiltered_noise))
        curves = np.zeros((count, frequency.size))
        curves[:_SMOOTH] = np.ones(frequency.size), np.cos(2 * np.pi * frequency), pink, pink / frequency
        for k in range(_SMOOTH, count):
            curves[k, self.shapes[k].first : self.shapes[k].end] = 1
        return curves

    def whiten(self, rows: Array) -> Array:
        """Rescale excesses so that their errors are independent and of variance 1."""
        rows = rows / self.errors
        for level in set(self.bins.level[self.bins.dispersion > 1]):
            own = np.flatnonzero(self.bins.level == level)
            part = rows[..., own[0] : own[-1] + 1]
            part -= (1 - self.bins.dispersion[own[0]] ** -0.5) * part.mean(axis=-1, keepdims=True)
        return rows


def _unit_rows(rows: Array, known: Array) -> Array:
    """The rows, less their parts along the orthonormal columns of `known`, at length 1; 0 if nothing is left."""
    along = rows @ known
    squares = np.einsum("ij,ij->i", rows, rows)
    left = squares - np.einsum("ij,ij->i", along, along)
    lengths = np.sqrt(np.where(left > 1e-10 * squares, left, np.inf))
    return (rows - along @ known.T if known.size else rows) / lengths[:, None]


@dataclass(frozen=True)
class Explained:
    """By how much each model lowers χ², summed over the planes."""

    by_spin: Array  #: for each spin
    by_shape: Array  #: for each shape, without a spin
    by_both: Array  #: for each shape beside each spin, (shapes, spins)

    @property
    def added(self) -> Array:
        """What each shape adds to the best spin."""
        return self.by_both.max(axis=1) - self.by_spin.max()


@dataclass(frozen=True)
class Parts:
    """A fitted excess, part by part. Each has a row for each plane."""

    spin: Array
    spin_score: Array  #: the spin's size over its standard error, in each plane
    shapes: dict[Shape, Array]


class Regression:
    """The fit of an excess, by a spin of about these flip probabilities and any of its shapes.

    Parameters
    ----------
    excess
        The data.
    flip_probs
        Those that the test tries.
    free_gain
        Whether a constant in the first plane is part of every model, as when the test matches the gains.
    smooth_only
        Whether to leave out the peaks and the bands, which take most of the time.
    """

    def __init__(
        self, excess: Excess, flip_probs: Sequence[float], free_gain: bool = False, smooth_only: bool = False
    ) -> None:
        self.excess = excess
        self._spins = excess.spins(flip_probs)
        self._curves = excess.curves(
            excess.noise_in_band(min(flip_probs)), _SMOOTH if smooth_only else len(excess.shapes)
        )
        self._data = excess.whiten(excess.values)
        self._white_spins = excess.whiten(excess.beside_peaks(self._spins))
        self._white_curves = excess.whiten(self._curves)
        self._white_curves[DRIFTS] = excess.whiten(excess.beside_peaks(self._curves[DRIFTS]))
        self._free_gain = free_gain
        self._explained: dict[tuple[int, ...], Explained] = {}

    def _in_plane(self, plane: int, chosen: Sequence[int]) -> list[int]:
        is_free = self._free_gain and plane == 0 and CONSTANT not in chosen
        return [CONSTANT, *chosen] if is_free else list(chosen)

    def _known(self, plane: int, chosen: Sequence[int]) -> Array:
        """Orthonormal columns that span the shapes which are already in the model."""
        return np.linalg.qr(self._white_curves[self._in_plane(plane, chosen)].T)[0]

    def spin_scores(self, chosen: Sequence[int]) -> Array:
        """Each spin's fitted size over its standard error, beside the shapes already `chosen`: (planes, spins)."""
        planes = enumerate(self._data)
        return np.array([_unit_rows(self._white_spins, self._known(plane, chosen)) @ data for plane, data in planes])

    def explained(self, chosen: Sequence[int]) -> Explained:
        """How well each further model does, beside the shapes already `chosen`."""
        if (key := tuple(chosen)) not in self._explained:
            self._explained[key] = self._explain(chosen)
        return self._explained[key]

    def _explain(self, chosen: Sequence[int]) -> Explained:
        by_spin = np.zeros(len(self._spins))
        by_shape = np.zeros(len(self._curves))
        added = np.zeros((by_shape.size, by_spin.size))
        for plane, data in enumerate(self._data):
            known = self._known(plane, chosen)
            spins = _unit_rows(self._white_spins, known)
            curves = _unit_rows(self._white_curves, known)
            spin_scores = spins @ data
            shape_scores = curves @ data
            cosines = curves @ spins.T
            by_spin += spin_scores**2
            by_shape += shape_scores**2
            added += (shape_scores[:, None] - cosines * spin_scores) ** 2 / (1 + 1e-9 - cosines**2)
        return Explained(by_spin, by_shape, by_spin + added)

    def alone(self, place: int) -> Parts:
        """Fit one shape, without a spin."""
        white = self._white_curves[place]
        part = np.outer(self._data @ white / (white @ white), self._curves[place])
        return Parts(np.zeros(part.shape), np.zeros(len(part)), {self.excess.shapes[place]: part})

    def thresholds(self, chances: dict[str, float]) -> Array:
        """For each shape, the fall in χ² that its family exceeds with about that chance in clean noise (Bonferroni)."""
        families = [shape.family for shape in self.excess.shapes]
        each = {family: chdtri(len(self._data), chances[family] / families.count(family)) for family in set(families)}
        return np.array([each[family] for family in families])

    def select(self, expected: Sequence[int] = ()) -> list[int]:
        """The `expected` shapes, and those that are significant beside them and the best spin.

        Shapes are given by their places in `excess.shapes`.
        """
        chosen = list(expected)
        thresholds = self.thresholds(CHANCES)
        while len(chosen) < _MOST_SHAPES:
            margins = self.explained(chosen).added - thresholds
            if margins.max() <= 0:
                break
            chosen.append(int(margins.argmax()))
        return chosen

    def parts(self, chosen: list[int]) -> Parts:
        """Fit the best spin together with the `chosen` shapes."""
        best = int(np.linalg.norm(self.spin_scores(chosen), axis=0).argmax())
        spin, scores = [], []
        shapes = {self.excess.shapes[k]: np.zeros(self._data.shape) for k in chosen}
        for plane, data in enumerate(self._data):
            places = self._in_plane(plane, chosen)
            columns = np.vstack([self._white_spins[best], self._white_curves[places]])
            lengths = np.linalg.norm(columns, axis=1)
            solver = np.linalg.pinv(columns.T / lengths) / lengths[:, None]
            sizes = solver @ data
            spin.append(sizes[0] * self._spins[best])
            scores.append(sizes[0] / np.linalg.norm(solver[0]))
            for k, size in zip(places, sizes[1:], strict=True):
                if k in chosen:
                    shapes[self.excess.shapes[k]][plane] += size * self._curves[k]
        return Parts(np.array(spin), np.array(scores), shapes)
