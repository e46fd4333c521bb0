"""Whether two channels carry the same noise, octave by octave, in constant memory.

Each octave holds the differences of neighbouring sums of 2^j samples (Haar's wavelet). Every 16 of those give one
contrast between the channels, (i² - q² + 2j·iq) / (i² + q²), which no tail or level can take beyond 1.
"""

import cmath
import math

import numpy as np

from oscar_lib._checks import Array
from oscar_lib._jit import kernel
from oscar_lib.chain.stage import Stateful

_OCTAVES, _GROUP = 20, 32
_SURE = 4.2  # standard errors; a clean record is tried about 30 times, and fails once in 2000
_COUNT, _ALONG, _ACROSS, _ALONG_SQUARED, _ACROSS_SQUARED, _POWER = range(6)


@kernel(inner=True)
def _contrast(i: Array, q: Array, sums: Array, coarser: Array) -> None:
    """Add whole groups to `sums`, and write the next octave's input to `coarser`."""
    for start in range(0, i.size, _GROUP):
        x, y, out_i, out_q = i[start:], q[start:], coarser[0, start // 2 :], coarser[1, start // 2 :]
        di = dq = ii = qq = iq = 0.0
        for k in range(_GROUP // 2):
            a, b = x[2 * k] - x[2 * k + 1], y[2 * k] - y[2 * k + 1]
            di, dq, ii, qq, iq = di + a, dq + b, ii + a * a, qq + b * b, iq + a * b
            out_i[k], out_q[k] = x[2 * k] + x[2 * k + 1], y[2 * k] + y[2 * k + 1]
        ii, qq, iq = ii - 2 * di * di / _GROUP, qq - 2 * dq * dq / _GROUP, iq - 2 * di * dq / _GROUP  # less any slope
        if 0 < ii + qq < 1e290:
            along, across = (ii - qq) / (ii + qq), 2 * iq / (ii + qq)
            for place, value in enumerate((1.0, along, across, along * along, across * across, ii + qq)):
                sums[place] += value


@kernel()
def _descend(i: Array, q: Array, held: Array, counts: Array, sums: Array) -> None:
    """Each octave first completes the group that it holds, and holds what is left over."""
    for octave in range(_OCTAVES):
        have = int(counts[octave])
        taken, coarser = min(i.size, _GROUP - have), np.empty((2, (have + i.size) // _GROUP * _GROUP // 2))
        held[0, octave, have : have + taken], held[1, octave, have : have + taken] = i[:taken], q[:taken]
        counts[octave] = (have + i.size) % _GROUP
        if not coarser.size:
            return
        end = i.size - int(counts[octave])
        _contrast(held[0, octave], held[1, octave], sums[octave], coarser)
        _contrast(i[taken:end], q[taken:end], sums[octave], coarser[:, _GROUP // 2 :])
        held[0, octave, : i.size - end], held[1, octave, : i.size - end] = i[end:], q[end:]
        i, q = coarser[0], coarser[1]


class Balance(Stateful):
    carried = ("held", "counts", "sums")

    def __init__(self) -> None:
        self.held, self.counts, self.sums = np.zeros((2, _OCTAVES, _GROUP)), np.zeros(_OCTAVES), np.zeros((_OCTAVES, 6))

    def update(self, i: Array, q: Array) -> None:
        _descend(i, q, self.held, self.counts, self.sums)

    def contrast(self, first: int, last: int = _OCTAVES) -> tuple[complex, complex]:
        """The mean over these octaves, and the standard error of its real and of its imaginary part."""
        count, *rest = self.sums[first : last + 1, :_POWER].sum(axis=0)
        if count < 4:
            return 0j, complex(1, 1)
        mean, squares = np.array(rest[:2]) / count, np.array(rest[2:]) / count
        # Gaussian noise gives a variance of 1/16. Heavy tails give more, and few groups cannot tell how much.
        errors = np.sqrt((np.maximum(squares - mean**2, 1 / 16) + 1 / count) / count)
        return complex(*mean), complex(*errors)

    def _along(self, octaves: tuple[int, int], direction: complex) -> tuple[float, float]:
        mean, error = self.contrast(*octaves)
        spread = math.hypot(error.real * direction.real, error.imag * direction.imag)
        return min((mean / direction).real, 0.999), spread

    def exceeds(self, here: tuple[int, int], there: tuple[int, int], factor: float, direction: complex) -> bool:
        """Whether one side's excess, as a share of the noise, is surely over `factor` times as large here as there."""
        (mean, error), (other, its_error) = self._along(here, direction), self._along(there, direction)
        # A contrast m means an excess of 2m / (1 - m). The other's error is added first, as that map is steep.
        most = min(max(other, 0) + _SURE * its_error**2 / math.hypot(its_error, error / factor), 1.0)
        return mean - _SURE * error**2 / math.hypot(error, factor * its_error) > factor * most / (
            1 + (factor - 1) * most
        )

    def _level(self, octave: int) -> float:
        """The spectral density of both channels together; 0 if too little of it has been seen."""
        count, power = self.sums[octave, [_COUNT, _POWER]]
        return float(power / count / 2**octave) if count >= 8 else 0.0

    def _has_a_line(self, octave: int, direction: complex) -> bool:
        """A spin's power never falls towards lower frequencies. Its share of the noise does only if that rises."""
        here, slower = self._level(octave), self._level(octave + 2)
        return bool(here and slower) and self.exceeds(
            (octave,) * 2, (octave + 2,) * 2, 3 * max(slower / here, 1), direction
        )

    def phase_deg(self, only_slow: bool) -> float | None:
        """The angle of what the channels surely share, if anything; with `only_slow`, of what is slow like a spin."""
        fastest, its_error = self.contrast(0, 0) if only_slow else (0j, 0j)

        def certainty(found: tuple[complex, complex]) -> float:
            mean, error = found[0].imag, math.hypot(found[1].imag, 2 * its_error.imag)
            return (abs(mean) - 2 * abs(fastest.imag)) / error

        found = max(map(self.contrast, range(_OCTAVES)), key=certainty)
        return math.degrees(cmath.phase(found[0])) / 2 if certainty(found) > _SURE else None

    def faults(self, flip_probs: tuple[float, ...], any_phase: bool) -> list[str]:
        """What no spin of these flip rates could cause, and `Balanced` does not withstand."""
        # The octaves at which the fastest and the slowest spin show best.
        fast, slow = (min(max(round(math.log2(0.4 / p)), 0), _OCTAVES - 5) for p in (max(flip_probs), min(flip_probs)))
        found, direction, cause = [], 1 + 0j, "the in-phase channel"
        if any_phase:
            direction, cause = cmath.rect(1, cmath.phase(self.contrast(0)[0])), "one direction"
        elif any(mean.real < -_SURE * error.real for mean, error in map(self.contrast, *[range(_OCTAVES)] * 2)):
            found.append(
                "the quadrature channel is noisier than the in-phase one, which hides a spin: are the gains unequal, "
                "the channels swapped, or the spin at another phase (--any-phase)?"
            )
        # Behind a filter the first octave holds only leakage from those that pass, which must be faster than the spin.
        band = max(fast, 2)
        passed = next(octave for octave in range(band + 1) if 2 * self._level(octave) >= self._level(band))
        tells = max(flip_probs) <= 0.3 and passed < max(fast, 1)
        if tells and self.exceeds((0, 0), (band, band + 1), 0.5, direction):
            found.append(
                f"{cause} has more fast noise than the other, which passes for a spin: "
                "are the gains unequal, or is there noise in one channel only?"
            )
        elif any(self._has_a_line(octave, direction) for octave in range(_OCTAVES - 2)):
            found.append(f"{cause} has a hum or a band of noise that the other lacks, which can pass for a spin")
        if self.exceeds((slow + 4, _OCTAVES), (slow + 2, slow + 2), 2.0, direction):
            found.append(
                f"{cause} has more slow noise than the other, which can pass for a spin: "
                "does one channel drift alone, or is the spin far slower than --flip-prob?"
            )
        if self._level(slow + 1) > 9 * self._level(slow) > 0:  # 1 if white, and 4 for a random walk
            found.append(
                "the noise is smooth for longer than the spin keeps its state, so neither error rate is sure: "
                "shorten the lock-in's time constant, or lower --flip-prob"
            )
        return found
