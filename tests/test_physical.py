"""The conversion from hertz and seconds, against a simulated cantilever behind the real chain."""

import math

import numpy as np
import pytest
from helpers import Z
from scipy import signal, stats

from oscar_lib import physical
from oscar_lib.models import Cantilever
from oscar_tool.analysis.front import Front, power_after_flips

T_SKIP = 0.0053
SHARE_ERROR = 0.01  # to which `Front.kept` is exact
#: The recording's rate, the frequency estimator's output rate, its name, and how many reference periods to simulate.
CHAINS = [(1510, None, "", 20_000), (8000, 1500, "lockin", 6000), (12_000, 750, "music", 400)]


def baseband(front, cantilever, periods):
    n = round(periods * 2 * T_SKIP * cantilever.rate)
    if front.estimator:
        frequency = front.estimator.update(np.concatenate(list(cantilever.output(n, 1))))
    else:
        frequency = np.concatenate(list(cantilever.deviation(n, 1)))
    return np.array(front.correlator.update(frequency))


def test_the_noise_density_is_the_one_that_a_periodogram_shows(rng):
    noise = math.sqrt(physical.noise_var(0.025, 43)) * rng.standard_normal(50_000)
    density = signal.periodogram(noise, fs=43)[1][1:-1]
    assert abs(density.mean() - 0.025**2) < Z * stats.sem(density)


@pytest.mark.parametrize(("rate", "out_rate", "estimator", "periods"), CHAINS)
def test_the_snr_is_what_comes_out_of_the_chain(rate, out_rate, estimator, periods):
    """Only the share that the chain is known to keep is allowed for, and that is too large to hide a factor of 2."""
    shift, density, carrier = 0.4, 0.25, 0.27 * rate
    scatter = density * math.sqrt(rate / 2)
    spin = Cantilever(rate, carrier, T_SKIP, shift=shift, flip_rate=0)
    noise = Cantilever(rate, carrier, T_SKIP, shift=0, frequency_noise=scatter)
    front = Front(rate, T_SKIP, 0.0, out_rate, estimator)
    kept = front.kept()
    power = np.mean(baseband(front, spin, min(periods // 4, 500))[0] ** 2)
    variances = np.mean(baseband(Front(rate, T_SKIP, 0.0, out_rate, estimator), noise, periods) ** 2, axis=0)
    expected = physical.snr(shift, density, physical.baseband_rate(T_SKIP)) * kept.in_phase / kept.noise
    error = stats.sem(variances) / variances.mean()
    assert abs(math.log(power / variances.mean() / expected)) < Z * error + 2 * SHARE_ERROR < math.log(1.3)
    assert kept.in_phase / kept.noise > 0.6
    assert variances.size == pytest.approx(periods, abs=3)


@pytest.mark.parametrize(("rate", "out_rate", "estimator", "periods"), CHAINS[:2])
def test_the_flip_probability_is_what_comes_out_of_the_chain(rate, out_rate, estimator, periods):
    correlation_time, lag = 0.06, 3
    cantilever = Cantilever(rate, 0.27 * rate, T_SKIP, flip_rate=1 / (2 * correlation_time))
    front = Front(rate, T_SKIP, 0.0, out_rate, estimator)
    i = baseband(front, cantilever, periods)[0] / math.sqrt(front.kept().in_phase)
    flip_prob = physical.flip_prob(correlation_time, physical.baseband_rate(T_SKIP))
    for products, expected in ((i**2, power_after_flips(flip_prob)), (i[lag:] * i[:-lag], (1 - 2 * flip_prob) ** lag)):
        batches = [batch.mean() for batch in np.array_split(products, 50)]
        assert abs(np.mean(batches) - expected) < Z * stats.sem(batches) + SHARE_ERROR < 0.1


def test_the_correlation_time_is_the_inverse_of_the_flip_probability():
    for seconds in (0.01, 0.76, 1e9):
        assert physical.correlation_time(physical.flip_prob(seconds, 43), 43) == pytest.approx(seconds, rel=1e-12)
    assert [physical.correlation_time(flip_prob, 43) for flip_prob in (0, 0.5)] == [math.inf, 0]
    with pytest.raises(ValueError, match="no correlation time"):
        physical.correlation_time(0.6, 43)
