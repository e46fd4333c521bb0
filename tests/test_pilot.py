"""Plans from a pilot recording, against whole runs on noise that the planner's code did not make."""

import json
from dataclasses import replace

import numpy as np
import pytest
from helpers import Z, binomial_se
from instrument import Instrument, whole_runs
from scipy import signal, stats

from oscar_lib import SPRT, physical
from oscar_methods import Balanced, BalancedSignal, Bank, Spectrum, plan
from oscar_methods.planning import budget, fixed_sizes, measured_noise
from oscar_methods.planning.pilot import PilotNoise
from oscar_methods.stats.balanced_noise import NO_FILTER


@pytest.fixture(autouse=True)
def fewer_trials(monkeypatch):
    monkeypatch.setattr(measured_noise, "MOST_TRIALS", 100)
    monkeypatch.setattr(measured_noise, "_SAMPLED_BLOCKS", 3000)
    monkeypatch.setattr(budget, "MOST_TRIALS", 3000)


def spectrum_of(i, q):
    spectrum = Spectrum()
    spectrum.update(i, q)
    return spectrum


def test_both_methods_predict_runs_in_pink_noise_behind_a_lock_in(monkeypatch, rng):
    instrument, level, rate, runs = Instrument(time_constant=10, corner=0.003), 0.35, 50.0, 100
    test = SPRT(BalancedSignal(level, physical.flip_prob(1.2, rate)), pfa=0.1, pmiss=0.05)
    pilot = instrument.pilot(500_000, rng)
    by_trials = plan(test, rate, noise=pilot)
    monkeypatch.setattr(measured_noise, "_TRIAL_SAMPLES", 0)
    by_strides = plan(test, rate, noise=pilot)
    assert "strides" in by_strides.method and "strides" not in by_trials.method

    h0, h1 = whole_runs(test, instrument.chunks(1.2 * rate, rng), level, runs)
    for results, truth, wrong, allowed in ((h0, "h0", "H1", test.pfa), (h1, "h1", "H0", test.pmiss)):
        n = [result.n for result in results]
        for outlook in (getattr(by_trials, truth), getattr(by_strides, truth)):
            assert abs(outlook.asn - np.mean(n)) < Z * np.hypot(outlook.asn_error, stats.sem(n))
        assert np.mean([result.decision == wrong for result in results]) < allowed + Z * binomial_se(allowed, runs)

    fields = json.loads(json.dumps(by_trials.to_dict(), allow_nan=False))
    half_power = np.sqrt(2**0.25 - 1) / (2 * np.pi * 10)
    assert fields["measured_noise"]["cutoff"] == pytest.approx(half_power, rel=0.3)  # the fit's table is coarse
    assert fields["snr"] == pytest.approx(physical.snr(level, fields["noise_density"], rate))
    assert not fields["warnings"] and "low-pass filter" in str(by_trials)


def test_in_strides_a_bank_waits_for_its_slow_member_to_measure_the_noise(monkeypatch, rng):
    """A strong spin is ruled out in a few blocks, so the slow member's long first measurement is much of the time."""
    monkeypatch.setattr(measured_noise, "_SAMPLED_BLOCKS", 1500)
    test = SPRT(Bank([BalancedSignal(1.0, 0.04), BalancedSignal(1.0, 0.01)]), pfa=0.1, pmiss=0.2)
    measured = measured_noise.InMeasuredNoise(test, Instrument().pilot(200_000, rng), None)
    by_trials = measured.performance(with_spin=False, seed=0)
    monkeypatch.setattr(measured_noise, "_TRIAL_SAMPLES", 0)
    by_strides = measured.performance(with_spin=False, seed=0)
    assert by_strides.asn == pytest.approx(by_trials.asn, rel=0.2)  # the accuracy that is promised for a pilot


def test_a_strong_spin_in_white_noise_of_a_given_variance_waits_for_the_noise_to_be_measured(rng):
    test = SPRT(BalancedSignal(0.7 * 3e-3, physical.flip_prob(30, 1)))
    found = plan(test, noise=9e-6)
    assert (found.snr, found.noise, found.measured_noise) == (pytest.approx(0.49), "white", None)
    scaled = ((3e-3 * noise, spin) for noise, spin in Instrument().chunks(30, rng))
    for outlook, runs in zip((found.h0, found.h1), whole_runs(test, scaled, 0.7 * 3e-3, 60), strict=True):
        n = [run.n for run in runs]
        assert abs(outlook.asn - np.mean(n)) < Z * np.hypot(outlook.asn_error, stats.sem(n))


@pytest.mark.parametrize(("time_constant", "corner"), [(0, 0.01), (0, 0.1), (10, 0)])
def test_pink_noise_is_not_taken_for_a_filter_and_a_filter_is_found(time_constant, corner, rng):
    """What counts is the power that is left at the spin's bandwidth. The fit's table has steps of 10% in frequency."""
    bandwidth = np.array([1 / 30])
    chunks = Instrument(time_constant, corner).chunks(1e9, rng)
    fits = [PilotNoise.of(spectrum_of(*next(chunks)[0]), match_gains=False).filter(1.0) for _ in range(8)]
    expected = (1 + (bandwidth[0] * time_constant) ** 2) ** -4
    assert [fit.passed(bandwidth)[0] for fit in fits] == pytest.approx([expected] * 8, rel=0.15)


def test_the_filter_of_a_pilot_does_not_depend_on_the_signal(rng):
    """The long blocks of a weak spin see only the start of the slope, where every order looks alike."""
    pole = np.exp(-1 / 3)
    for _ in range(3):
        pilot = spectrum_of(*signal.lfilter([1.0], np.poly([pole, pole]), rng.standard_normal((2, 130_000))))
        tests = [SPRT(BalancedSignal(level, physical.flip_prob(33, 1))) for level in (0.01, 0.1, 3)]
        found = [measured_noise.InMeasuredNoise(test, pilot, None).summary for test in tests]
        assert [each.poles for each in found] == [2, 2, 2] and len({each.cutoff for each in found}) == 1


def test_a_filter_that_added_noise_hides_from_the_test_is_found_and_warned_of(rng):
    noise = next(Instrument(time_constant=12).chunks(1e9, rng))[0]
    pilot = spectrum_of(*noise + np.sqrt(0.1) * rng.standard_normal(noise.shape))
    found = plan(SPRT(BalancedSignal(0.22, 0.04)), noise=pilot)
    assert found.measured_noise.cutoff == pytest.approx(np.sqrt(2**0.25 - 1) / (2 * np.pi * 12), rel=0.3)
    assert found.h1.error > 0.5 and "digitiser" in found.warnings[-1]


def test_a_pilot_that_is_just_too_short_is_told_a_length_that_is_worth_recording(monkeypatch, rng):
    monkeypatch.setattr(measured_noise, "MOST_TRIALS", 10)
    found = plan(SPRT(BalancedSignal(1.0, 0.04)), noise=spectrum_of(*rng.standard_normal((2, 8192))))
    pilot = replace(found.measured_noise, length_error=0.101)
    expected = "uncertain by 10%; one of 33,427 samples would bring that down to 5%"  # 8192 · (0.101 / 0.05)²
    assert expected in replace(found, measured_noise=pilot).warnings[0]


@pytest.mark.parametrize(("phase_deg", "options"), [(0, {}), (45, {"any_phase": True, "match_gains": True})])
def test_a_spin_in_the_pilot_is_noticed(phase_deg, options, rng):
    """At its own frequencies this spin has about as much power as the noise of one channel."""
    gain = 3.0 if options else 1.0
    noise, spin = next(Instrument(gain=gain, phase_deg=phase_deg).chunks(30, rng))
    test = SPRT(BalancedSignal(0.15, physical.flip_prob(30, 1), **options))
    without, with_spin = (
        measured_noise.InMeasuredNoise(test, spectrum_of(*pilot), None) for pilot in (noise, noise + 0.15 * spin)
    )
    assert without.summary.imbalance is None and 0.2 < with_spin.summary.imbalance < 0.4


def test_white_noise_gives_back_its_density_and_the_stated_error(rng):
    """The unit is far from 1, and the second channel is absent or has another gain."""
    statistic, variance = BalancedSignal(2e-9, 0.03), 4e-16
    pilots = np.sqrt(variance) * rng.standard_normal((60, 2, 8192))
    both = measured_noise.InMeasuredNoise(SPRT(statistic), spectrum_of(*pilots[0]), None)
    single = measured_noise.InMeasuredNoise(SPRT(statistic), spectrum_of(pilots[0, 0], np.zeros(8192)), None)
    for each in (both, single):
        assert abs(np.log(each.summary.white_var / variance)) < Z * each.summary.length_error / 2
    assert single.summary.length_error == pytest.approx(np.sqrt(2) * both.summary.length_error, rel=0.2)

    noises = [PilotNoise.of(spectrum_of(i, 3 * q), match_gains=True) for i, q in pilots]
    information = [each.width @ (variance * each.spin_density(0.03, NO_FILTER) / each.density) ** 2 for each in noises]
    stated = np.mean([each.length_error(0.03, NO_FILTER, variance) for each in noises])
    assert abs(np.log(np.std(np.log(information)) / stated)) < Z / np.sqrt(2 * len(pilots))
    assert abs(np.mean([each.density @ each.width * 2 / variance for each in noises]) - 1) < 0.02


@pytest.mark.parametrize("factor", [1, 4, 7])
def test_the_simulated_noise_has_the_spectrum_of_the_averaged_pilot(factor, rng):
    """Its resonance lies above the coarse grid's band, and reaches it only as an alias."""
    pilot = next(Instrument(line=(0.19, 1.0)).chunks(1e9, rng))[0]
    noise = PilotNoise.of(spectrum_of(*pilot), match_gains=False)
    averaged = pilot[:, : pilot.shape[1] // factor * factor].reshape(2, -1, factor).mean(axis=2)
    drawn = noise.source(0.0, 0.1, NO_FILTER, factor)(40_000, rng)[:2]
    real, made = (signal.welch(x, nperseg=8, detrend=False)[1].mean(axis=0) for x in (averaged, np.array(drawn)))
    assert np.abs(np.log(made / real)).max() < Z * np.sqrt(8 / averaged.shape[1] + 8 / 40_000)


def test_the_papers_fixed_size_in_a_white_spectrum_is_its_formula(rng):
    noise = PilotNoise.of(spectrum_of(*rng.standard_normal((2, 400_000))), match_gains=False)
    statistic = Balanced(0.01, 0.04)
    found = fixed_sizes.papers_in_spectrum(statistic, noise, 0.01 * noise.spin_density(0.04, NO_FILTER), 0.01, 0.1)
    assert abs(np.log(found / statistic.fixed_size(0.01, 0.1))) < Z * noise.length_error(0.04, NO_FILTER, 1.0)


def test_a_bank_keeps_its_deadline_and_a_short_pilot_with_a_line_is_warned_of(monkeypatch, rng):
    monkeypatch.setattr(measured_noise, "MOST_TRIALS", 10)
    noise = rng.standard_normal((2, 6000)) + 20 * np.sin(0.2 * np.arange(6000) + np.array([[0], [1.5]]))
    test = SPRT(Bank([BalancedSignal(0.3, 0.02), BalancedSignal(0.3, 0.03)]), max_samples=3001)
    found = plan(test, 10.0, noise=spectrum_of(*noise))
    assert max(found.h0.q95, found.h1.q95) == 3001
    assert "the pilot is short" in found.warnings[0] and "strong line at 0.3" in found.warnings[1]


def test_what_cannot_be_planned_from_a_pilot_is_refused(rng):
    test, pilot = SPRT(BalancedSignal(0.1, physical.flip_prob(2.0, 50))), spectrum_of(*rng.standard_normal((2, 9000)))
    for arguments, words in [
        ({"noise": pilot}, r"too short .* at least 20,224 samples \(6\.7 min\)"),
        ({"noise": Spectrum()}, "too short"),
        ({"noise": spectrum_of(np.ones(30_000), np.ones(30_000))}, "no noise"),
        ({"noise": pilot, "true_snr": 0.1}, "designed spin"),
        ({}, "has no SNR"),
        ({"noise": 1e12}, "too many to count"),
    ]:
        with pytest.raises(ValueError, match=words):
            plan(test, 50, **arguments)
    with pytest.raises(ValueError, match="give a signal"):
        plan(SPRT(Balanced(0.1, 0.1)), noise=pilot)
