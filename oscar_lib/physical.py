"""From an experimenter's figures to the per-sample ones that the tests take.

The paper describes a spin by an SNR and a flip probability per sample, and both change with the sample rate. An
experimenter knows the size of the signal, the spin's correlation time and the noise density, which do not. The
formulas here follow from the paper's data model (section 2.1.1), for white noise and samples that are not filtered.

In every function `rate` is that of the baseband samples. If the recording holds the cantilever's motion or its
frequency, that is `baseband_rate`, and not the rate of the recording.

Examples
--------
A shift of 4 mHz with a correlation time of 0.76 s, in noise of 25 mHz/√Hz, at 43 samples a second:

>>> print(f"SNR {snr(4e-3, 25e-3, rate=43):.3g}, flip probability {flip_prob(0.76, rate=43):.3g}")
SNR 0.00119, flip probability 0.0151
"""

import math

from . import _checks as check


def baseband_rate(t_skip: float) -> float:
    """The rate of the correlator's output, 1 / (2 t_skip): one sample for each period of the square wave.

    The correlator averages the frequency times ±1 over that period. So a square wave of ±A gives the level A, and
    white noise keeps its density. The same signal and noise density therefore hold before it and after it.

    Parameters
    ----------
    t_skip
        Time between the forced reversals of the spin, s.

    Returns
    -------
    float
        Samples per second.
    """
    return 1 / (2 * check.positive("t_skip", t_skip))


def noise_var(noise_density: float, rate: float) -> float:
    """The variance of one sample of white noise, D² · rate / 2: its power from zero up to half the rate.

    Parameters
    ----------
    noise_density
        D, the one-sided amplitude spectral density, in the signal's unit per √Hz.
    rate
        Samples per second.

    Returns
    -------
    float
        In the signal's unit squared.
    """
    return check.positive("noise_density", noise_density) ** 2 * check.positive("rate", rate) / 2


def snr(signal: float, noise_density: float, rate: float) -> float:
    """The SNR of one sample, A² / (D² · rate / 2).

    Parameters
    ----------
    signal
        A, where the spin gives the levels +A and -A. It is the paper's δω₀ / 2π, if it is in Hz.
    noise_density, rate
        As for `noise_var`.

    Returns
    -------
    float
        The spin's power over the noise's, as a linear ratio.
    """
    return check.positive("signal", signal) ** 2 / noise_var(noise_density, rate)


def flip_prob(correlation_time: float, rate: float) -> float:
    """The chance that the spin differs from one sample to the next, (1 - exp(-1 / (rate · T))) / 2.

    The paper's spin flips at random, λ times a second on average, which gives it the autocorrelation exp(-t / T) with
    T = 1 / (2λ). Two samples differ if the number of flips between them is odd.

    Parameters
    ----------
    correlation_time
        T, in seconds.
    rate
        Samples per second.

    Returns
    -------
    float
        Between 0 and 1/2. It is close to λ / rate if the spin seldom flips within a sample.
    """
    samples = check.positive("correlation_time", correlation_time) * check.positive("rate", rate)
    return -math.expm1(-1 / samples) / 2


def correlation_time(flip_prob: float, rate: float) -> float:
    """The inverse of `flip_prob`, -1 / (rate · log(1 - 2p)).

    Parameters
    ----------
    flip_prob
        p, from 0 to 1/2.
    rate
        Samples per second.

    Returns
    -------
    float
        In seconds: infinite for a spin that never flips, and 0 for one whose samples are independent.
    """
    if check.non_negative("flip_prob", flip_prob) > 0.5:
        raise ValueError(f"a flip_prob above 0.5 has no correlation time, got {flip_prob}")
    if flip_prob in (0, 0.5):
        return 0.0 if flip_prob else math.inf
    return -1 / (check.positive("rate", rate) * math.log1p(-2 * flip_prob))
