"""The coarse spectrum that a state file of format 2 holds, so that its samples still count in the checks.

That format kept one row for each octave: the differences of neighbouring sums of 2^j samples (Haar's wavelet), in
groups of 16, each of which gave one contrast between the channels.
"""

import numpy as np

from oscar_methods.spectrum import Bins

_FEWEST_GROUPS = 4  # in an octave, for it to be used; as in that format's own checks
_PER_OCTAVE = 16  # bins that each octave is spread over, as the checks smooth over about as many
_DEGREES = 15  # of freedom of one channel in a group, whose mean was taken out


def as_bins(octaves: list[list[float]]) -> Bins:
    """The rows of a stored ``balance`` part as a spectrum.

    A row holds the number of groups; the sums of their contrasts, along and across; the sums of the squares of
    those; and the sum of the groups' energies.
    """
    rows = np.array(octaves)
    octave = np.repeat(np.flatnonzero(rows[:, 0] >= _FEWEST_GROUPS)[::-1], _PER_OCTAVE)
    groups, along, across, along_squared, _, energy = rows[octave].T
    width = 2.0 ** -(octave + 2) / _PER_OCTAVE
    frequency = width * (_PER_OCTAVE + np.arange(octave.size) % _PER_OCTAVE + 0.5)
    density = energy / groups / (2 * _DEGREES) / 2.0 ** (octave + 1)
    contrast = (along + 1j * across) / groups
    # Gaussian noise gives one group's contrast the variance 1/16. Heavy tails give more.
    variance = _PER_OCTAVE * np.maximum(along_squared / groups - contrast.real**2, 1 / (_DEGREES + 1)) / groups
    ones = np.ones(octave.size)
    return Bins(
        frequency=frequency,
        width=width,
        ii=density * (1 + contrast.real),
        qq=density * (1 - contrast.real),
        iq=density * contrast.imag,
        count=groups * _DEGREES / (2 * _PER_OCTAVE),
        contrast=contrast,
        variance=variance,
        scatter=ones + 1j * ones,
        dispersion=ones,
        level=octave,
    )
