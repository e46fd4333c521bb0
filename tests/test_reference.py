"""--reference and --response, on the independent instrument."""

import numpy as np
import pytest
from helpers import Z, binomial_se, seldom
from microscope import Microscope
from scipy import signal, stats

from oscar_lib.chain.correlator import Correlator
from oscar_methods.spectrum import Spectrum
from oscar_tool import detect, plan
from oscar_tool.analysis.demodulator import Noise
from oscar_tool.analysis.front import Front
from oscar_tool.analysis.settings import Settings

SPIN = {"signal": 4e-3, "correlation_time": 0.76, "stage": "frequency", "t_skip": 0.005, "rate": 1600}
EDGE = "falls away across the reference frequency"


@pytest.mark.parametrize("rate", [4000, 1730, 45_000, 400_000])
def test_the_sine_keeps_the_first_harmonic_of_the_spin(rate, rng):
    frequency = Microscope(shift=1, correlation_time=1e9, t_zero=0.0013).frequency(1, rng, rate)
    i, q = Correlator(rate, 0.005, 0.0013, reference="sine").update(frequency)
    kept = Front(rate, 0.005, 0.0013, reference="sine").kept()
    assert [np.mean(i**2), np.mean(q**2)] == pytest.approx([kept.in_phase, kept.quadrature], abs=0.003)
    # A window's edge is at most half a sample off, which turns the phase by π / period.
    assert kept.in_phase == pytest.approx(8 / np.pi**2, abs=0.003 + 2 * (np.pi * 100 / rate) ** 2)


@pytest.mark.parametrize("period", [16, 10.6, 4.3])
def test_the_sine_gives_white_noise_its_variance_and_both_channels_the_same_in_any_colour(period, rng):
    def correlated(x):
        return np.array(Correlator(1.0, period / 2, 0.3, reference="sine").update(x))

    white = rng.standard_normal(200_000)
    powers = correlated(white + 1e6) ** 2 * period
    assert np.all(np.abs(powers.mean(axis=1) - 1) < Z * stats.sem(powers, axis=1))
    for noise in (np.cumsum(white), np.diff(white)):
        i, q = correlated(noise)[:, ::2]  # neighbours share an edge
        assert abs(np.mean(i**2 - q**2)) < Z * stats.sem(i**2 - q**2)
    whole = Correlator(1.0, period / 2, 0.3, reference="sine")
    assert np.array_equal(np.hstack([whole.update(x) for x in np.split(white, [3, 1001])]), correlated(white))


@pytest.mark.parametrize("rate", [4000, 4130])
def test_the_sine_lets_in_only_the_noise_at_the_reference(rate, rng):
    """At 4130 a period is no whole number of samples, and a sample left out between two windows would double it."""
    microscope = Microscope(shift=0, detector=1e-4)
    i, _ = Correlator(rate, 0.005, reference="sine").update(microscope.frequency(400, rng, rate))
    frequency, power = signal.welch(i, 100, nperseg=1000, noverlap=0)
    slow = power[(frequency > 0.15) & (frequency < 2)]
    assert abs(slow.mean() / microscope.density**2 - 1) < Z / np.sqrt(slow.size * 40 / 2)


def test_the_sooner_reference_is_named_with_the_factor_that_the_plans_give(rng):
    microscope = Microscope(shift=0, detector=1e-4)
    pilot = microscope.frequency(160, rng, 4000)
    options = SPIN | {"rate": 4000}
    square, sine = (plan(like=pilot, reference=reference, **options) for reference in ("square", "sine"))
    (remark,) = (text for text in square.warnings if "--reference sine" in text)
    assert not any("--reference" in text for text in sine.warnings)
    # Each plan rests on about 150 periodograms, and goes as their mean squared.
    named = float(remark.partition("about ")[2].split()[0])
    assert abs(np.log(square.h1.asn / sine.h1.asn / named)) < Z * 2 * np.sqrt(2 / 150) and named > 4
    found = detect(pilot, **options)
    assert remark.endswith(found.warnings[0]) and not found.doubtful
    motion = detect(microscope.motion(10, rng), **SPIN | {"stage": "cantilever", "rate": 20_000})
    assert "--reference sine" in motion.warnings[-1]


def test_the_square_is_named_where_its_harmonics_are_quieter(rng):
    frequency = Microscope(shift=0, drift=10).frequency(60, rng)
    assert "--reference square" in detect(frequency, reference="sine", **SPIN).warnings[0]


def test_behind_a_filter_the_spin_is_missed_with_a_warning_and_found_with_the_response(rng):
    microscope = Microscope(shift=0.01, thermal=0.004, bandwidth=50, correlation_time=0.1)
    gain, delay = microscope.response
    options = SPIN | {"signal": 0.01, "correlation_time": 0.1, "t_zero": delay}
    records = [microscope.frequency(60, rng) for _ in range(12)]
    misses = [found for record in records if (found := detect(record, **options)).decision == "H0"]
    assert len(misses) > 3 and all(found.doubtful and EDGE in " ".join(found.warnings) for found in misses)
    runs = [detect(record, response=gain, reference="sine", **options) for record in records]
    assert np.mean([run.decision == "H0" for run in runs]) < 0.02 + Z * binomial_se(0.02, 12)
    outside = [not run.signal_bounds.low < 0.01 < run.signal_bounds.high for run in runs]
    assert np.mean(outside) < 0.05 + Z * binomial_se(0.05, 12)
    assert not any(EDGE in " ".join(run.warnings) for run in runs)
    in_the_record = np.log([run.noise_density / (gain * microscope.density) for run in runs])
    assert abs(in_the_record.mean()) < np.log(1 / gain) / 2  # it is nearer to that than to the density before it


@pytest.mark.parametrize(
    ("instrument", "options", "remedy"),
    [
        ({"thermal": 4e-3, "bandwidth": 100}, {"reference": "sine"}, "as --response, or"),
        ({"detector": 3e-5, "bandwidth": 100}, {"reference": "sine"}, "as --response, or"),
        ({"thermal": 4e-3, "bandwidth": 10}, {"reference": "sine"}, "as --response, or"),
        ({"thermal": 4e-3, "bandwidth": 250}, {}, "as --response with --reference sine"),
        ({"thermal": 4e-3, "bandwidth": 100}, {"response": 0.7}, "use --reference sine"),
        ({"thermal": 4e-3, "bandwidth": 100}, {"response": 1}, None),
        ({"thermal": 4e-3, "bandwidth": 400}, {"reference": "sine"}, None),
        ({"thermal": 4e-3, "bandwidth": 450}, {}, None),
    ],
)
def test_a_filters_edge_is_warned_of_until_it_is_allowed_for(instrument, options, remedy, rng):
    found = detect(Microscope(shift=0, **instrument).frequency(200, rng), **SPIN | options)
    edge = [text for text in found.warnings if EDGE in text]
    assert remedy in edge[0] if remedy else not edge


def test_a_filter_casts_no_doubt_on_a_spin(rng):
    microscope = Microscope(shift=0.02, thermal=4e-3, bandwidth=100)
    found = detect(microscope.frequency(100, rng), t_zero=microscope.response[1], reference="sine", **SPIN)
    assert found.decision == "H1" and not found.doubtful and "may be too low" in found.warnings[0]


def test_noise_without_a_filter_seldom_brings_either_warning(rng):
    settings = Settings(None, signal=4e-3, flip_prob=0.0065, stage="frequency", t_skip=0.005)

    def is_warned():
        shift, drift, hum = rng.choice([0, 0.004, 0.04]), rng.choice([0, 1, 30]), rng.choice([0, 0.1])
        microscope = Microscope(shift, thermal=5e-3, drift=drift, hum=(rng.choice([50, 200, 300]), hum))
        rate = rng.choice([1000, 1600, 2130])
        frequency = microscope.frequency(rng.choice([1, 3, 10]), rng, rate)
        spectrum = Spectrum()
        spectrum.update(frequency, np.zeros(frequency.size))
        noise = Noise(spectrum.bins(), rate / 100)
        return bool(noise.filter_edge(settings) or noise.better_reference(settings, rate, None))

    assert seldom(is_warned)


def test_a_response_is_a_weaker_spin_that_is_reported_at_its_own_size(rng):
    pair = Microscope(thermal=5e-3).lock_in(300, rng)
    spin = {"correlation_time": 0.76, "rate": 43}
    behind, plain = detect(pair, signal=8e-3, response=0.5, **spin), detect(pair, signal=4e-3, **spin)
    assert behind.result == plain.result and behind.signal == 8e-3
    assert behind.signal_bounds.high == pytest.approx(2 * plain.signal_bounds.high)
    assert behind.noise_density == pytest.approx(plain.noise_density)
    pilot = Microscope(shift=0, thermal=5e-3).lock_in(300, rng)
    for noise in ({"noise_density": 5e-3, "test": "fisher"}, {"like": pilot}):
        planned = plan(signal=8e-3, response=0.25, **noise, **spin)
        density = planned.experiment.noise_density
        assert planned.snr == pytest.approx(2e-3**2 / (density**2 * 43 / 2)) and planned.experiment.signal == 8e-3
        assert abs(np.log(density / 5e-3)) < Z / 2 / np.sqrt(100)  # the spin's band holds over 100 periodograms


def test_in_white_noise_the_sine_is_planned_to_take_half_as_long_again():
    options = SPIN | {"rate": 20_000, "noise_density": 0.025, "test": "fisher"}
    square, sine = (plan(reference=reference, **options).h1.asn for reference in ("square", "sine"))
    assert sine / square == pytest.approx((np.pi**2 / 8) ** 2, rel=0.01)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"snr": 1, "reference": "sine"}, "--stage frequency"),
        ({"snr": 1, "response": 0.5}, "goes with --signal"),
        (SPIN | {"reference": "saw"}, "square"),
        (SPIN | {"response": 0}, "response must be positive"),
    ],
)
def test_refusals(options, cause, rng):
    with pytest.raises(ValueError, match=cause):
        detect(rng.standard_normal((2, 500)), **options)
