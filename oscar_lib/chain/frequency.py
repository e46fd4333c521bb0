"""The frequency demodulation of section 2.1.1 of the paper, for a whole record in one call."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._checks import Array
from .._display import Readable, duration
from .lockin import LockIn
from .music import Music
from .stage import FrequencyStage

ESTIMATORS: dict[str, type[LockIn] | type[Music]] = {"lockin": LockIn, "music": Music}
_CHUNK = 1 << 16  # samples demodulated at a time; a choice that keeps memory small


@dataclass(frozen=True, eq=False, repr=False)
class FrequencyTrace(Readable):
    """The `frequency` in Hz, against the `time` of the middle of each output, in seconds from the first input."""

    time: Array
    frequency: Array

    def __str__(self) -> str:
        return (
            f"{self.time.size:,} frequencies up to {duration(self.time[-1])}: "
            f"median {np.median(self.frequency):.3f} Hz, standard deviation {self.frequency.std():.3g} Hz"
        )


def frequency_stage(estimator: str, rate: float, out_rate: float, carrier: float | None) -> FrequencyStage:
    """The stage that `demodulate` would use for the same `estimator`, `rate`, `out_rate` and `carrier`."""
    return ESTIMATORS[check.one_of("estimator", estimator, ESTIMATORS)](rate, out_rate, carrier)


def demodulate(
    z: ArrayLike, rate: float, out_rate: float, *, carrier: float | None = None, estimator: str = "lockin"
) -> FrequencyTrace:
    """The instantaneous frequency of an oscillation.

    Parameters
    ----------
    z
        Interferometer output, shape (n,), in any unit.
    rate, out_rate
        Input and output sample rates, Hz. Their ratio need not be whole. The lock-in follows the
        frequency within out_rate / 2 of the carrier.
    carrier
        Hz. By default the strongest line at the start of the record.
    estimator
        ``lockin`` or ``music``.

    Returns
    -------
    FrequencyTrace
        Its `time` is in seconds, and its `frequency` in Hz.

    Examples
    --------
    >>> t = np.arange(20_000) / 20_000
    >>> trace = demodulate(np.cos(2 * np.pi * 5500.25 * t), rate=20_000, out_rate=100)
    >>> trace.time[:3], trace.frequency[:3].round(3)
    (array([0.065, 0.075, 0.085]), array([5500.25, 5500.25, 5500.25]))
    """
    stage = frequency_stage(estimator, rate, out_rate, carrier)
    z = check.vector("z", z)
    parts = [stage.update(z[start : start + _CHUNK]) for start in range(0, z.size, _CHUNK)]
    frequency = np.concatenate([*parts, stage.flush()])
    if not frequency.size:
        raise ValueError(f"z is too short: {z.size} samples give no output at out_rate {out_rate:g} Hz")
    if carrier := stage.carrier:
        # Noise makes lone outliers, but a tone that leaves the band lingers at its edge before it wraps round.
        # As a rule of thumb, we refuse 14 outputs out of 16 in the outer sixth of the band.
        edge = np.convolve(np.abs(frequency - carrier) > 0.42 * out_rate, np.ones(16), "same") > 13
        if edge.any():
            raise ValueError(
                f"by {(edge.argmax() + stage.lead) / out_rate:.4g} s the frequency is at the edge of the band, "
                f"{carrier:g} ± {out_rate / 2:g} Hz: raise out_rate"
            )
    return FrequencyTrace((stage.lead + 0.5 + np.arange(frequency.size)) / out_rate, frequency)
