"""The independent instrument itself, against SciPy's spectra and a plain demodulation."""

import numpy as np
import pytest
from helpers import Z
from microscope import Microscope
from scipy import signal


def assert_density(x, rate, frequency, expected, width=10):
    frequencies, power = signal.welch(x, rate, nperseg=rate, noverlap=0)
    near = power[np.abs(frequencies - frequency) <= width]
    periodograms = near.size * (x.size // rate) / 2  # Hann's window halves them
    assert abs(near.mean() / expected**2 - 1) < Z / np.sqrt(periodograms)


def test_every_output_has_the_same_noise_at_the_reference(rng):
    microscope = Microscope(shift=0, detector=1e-4, thermal=0.01)
    assert microscope.density == pytest.approx(np.hypot(0.01414, 0.01), rel=1e-3)
    phase = np.unwrap(np.angle(signal.hilbert(microscope.motion(30, rng))))[20_000:-20_000]
    assert_density(np.diff(phase) * 20_000 / (2 * np.pi), 20_000, 100, microscope.density)
    assert_density(microscope.frequency(100, rng, 4000), 4000, 100, microscope.density)
    assert_density(microscope.lock_in(100, rng, 100)[1], 100, 20, microscope.density)


def test_the_demodulator_weakens_and_delays_the_spin_as_it_says(rng):
    microscope = Microscope(shift=1, correlation_time=1e9, bandwidth=70, t_zero=0.001)
    gain, delay = microscope.response
    x = microscope.frequency(2, rng, 6400)[6400:]
    time = (np.arange(x.size) + 0.5) / 6400 - 0.001 - delay
    first_harmonic = 2 * np.mean(x * np.exp(2j * np.pi * 100 * time))
    assert [first_harmonic.real, abs(first_harmonic.imag)] == pytest.approx([0, 4 / np.pi * gain], abs=1e-3)


def test_hum_reaches_x_and_y_a_quarter_cycle_apart(rng):
    x, y = Microscope(shift=0, hum=(101, 1.0)).lock_in(10, rng, 40)
    assert y[10:] == pytest.approx(x[:-10]) and np.std(x) == pytest.approx(0.5)
