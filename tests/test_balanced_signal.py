import json
import math

import numpy as np
import pytest
from helpers import Z, binomial_se, pieces
from scipy.signal import freqz, lfilter

from oscar_lib import SPRT
from oscar_lib.models import Spin
from oscar_methods import Balanced, BalancedSignal, Bank, SnrBounds, Spectrum
from oscar_methods.lookalikes.hidden_filter import overlooked_filter
from oscar_methods.stats.balanced_noise import fit_noise, mode_frequencies
from oscar_methods.stats.balanced_signal import white_equivalent

FLIP_PROB = 0.04


def four_poles(time_constant):
    pole = math.exp(-1 / time_constant) if time_constant else 0.0
    return [(1 - pole) ** 4], np.poly([pole] * 4)


def record(rng, n, signal, time_constant=0, added=0.0):
    """A spin of ±signal in noise of variance 1, both behind four poles, and then further white noise."""
    data = rng.standard_normal((2, n + 500))
    data[0] += signal * Spin(FLIP_PROB, rng=rng).draw(n + 500)
    data = lfilter(*four_poles(time_constant), data)[:, 500:]
    return data + math.sqrt(added) * rng.standard_normal((2, n))


def endless(statistic, *data):
    stream = SPRT(statistic, thresholds=(-np.inf, np.inf)).start()
    stream.update(*data)
    return stream


@pytest.mark.parametrize(
    ("corner", "slope", "time_constant", "order", "added"),
    [(0, 1, 0, 1, 0), (0.05, 1, 0, 1, 0), (0.03, 2, 0, 1, 0), (0, 1, 15, 4, 0), (0, 1, 25, 1, 0), (0, 1, 15, 3, 0),
     (0.02, 1, 8, 4, 0), (0, 1, 15, 4, 0.02)],
)  # fmt: skip
def test_the_fit_tells_a_filter_from_slow_noise(corner, slope, time_constant, order, added):
    """What matters is the noise referred to the filter's input, wherever the filter passes much."""
    omega = mode_frequencies(64, 1000)
    passed = (1 + (omega * time_constant) ** 2) ** -float(order)
    spectrum = 5 * ((1 + (corner / omega) ** slope) * passed + added)
    fit = fit_noise(spectrum, 100, 1000)
    ratio = (fit.spectrum(omega) / fit.passed(omega)) / (spectrum / passed)
    assert np.mean(ratio[passed > 0.3]) == pytest.approx(1, abs=0.1)  # the table has steps of 10%


@pytest.mark.parametrize(("corner", "time_constant", "added"), [(0, 0, 0), (0.05, 0, 0), (0, 20, 0), (0, 20, 0.05)])
def test_rounding_does_not_choose_the_fit(corner, time_constant, added, rng):
    """No two shapes may tie, or another unit, or another machine, would give other evidence."""
    omega = mode_frequencies(64, 1000)
    spectrum = (1 + corner / omega) / (1 + (omega * time_constant) ** 2) ** 4 + added
    for _ in range(100):
        powers = spectrum * rng.chisquare(2, omega.size) / 2
        fit = fit_noise(powers, 2, 1000)
        louder = fit_noise(10 * powers, 2, 1000)
        assert louder == pytest.approx(fit._replace(white=10 * fit.white, added=10 * fit.added))


def test_a_line_is_not_taken_for_a_filter():
    powers = np.ones(64)
    powers[8] = 1000
    fit = fit_noise(powers, 100, 1000)
    assert fit.cutoff == math.inf and fit.white == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(("time_constant", "added"), [(0, 0), (2, 0), (12, 0), (5, 0.02)])
def test_it_finds_the_noise_and_the_signal_before_the_filter(time_constant, added, rng):
    statistic = BalancedSignal(0.3, FLIP_PROB)
    stream = endless(statistic, *record(rng, 150_000, 0.4, time_constant, added))
    # The last fit has at least 1,000 squares, so a standard error of 4.5%.
    assert white_equivalent(stream).test.statistic.snr == pytest.approx(0.09, rel=Z * 0.045)
    found = SnrBounds(stream).bounds()
    assert 0.1 < found.low < 0.16 < found.high < 0.25

    outlook = statistic.outlook(lambda omega: np.abs(freqz(*four_poles(time_constant), omega)[1]) ** 2 + added)
    assert outlook.snr == pytest.approx(0.09, rel=0.15)
    assert outlook.poles.passed(0.05) == pytest.approx((1 + (0.05 * time_constant) ** 2) ** -4, abs=0.05)


def test_both_error_rates_hold_behind_a_filter_as_slow_as_the_spin(rng):
    test, trials = SPRT(BalancedSignal(0.2, FLIP_PROB), pfa=0.1, pmiss=0.1), 80
    for signal, wrong in ((0.0, "H1"), (0.2, "H0")):
        decisions = [test.run(*record(rng, 20_000, signal, 12)).decision for _ in range(trials)]
        assert decisions.count(wrong) / trials < 0.1 + Z * binomial_se(0.1, trials)
        assert decisions.count("undecided") < trials / 10


def run_and_check(statistic, i, q):
    """The decision, and any warning that the test has overlooked a filter."""
    stream = SPRT(statistic).start()
    spectrum = Spectrum()
    spectrum.update(i, q)
    return stream.update(i, q).decision, overlooked_filter(spectrum, stream, None)


@pytest.mark.parametrize(("time_constant", "added"), [(12, 0.1), (100, 0.01)])
def test_a_spin_that_is_missed_for_noise_added_after_the_filter_is_warned_of(time_constant, added, rng):
    records = (record(rng, 40_000, 0.22, time_constant, added) for _ in range(6))
    runs = [run_and_check(BalancedSignal(0.22, FLIP_PROB), *each) for each in records]
    missed = [warnings for decision, warnings in runs if decision == "H0"]
    assert missed and all(missed)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda data, time: data,
        lambda data, time: lfilter(*four_poles(5), data),
        lambda data, time: data + 0.05 * np.cumsum(data[::-1, ::-1], axis=1),
        lambda data, time: data + 30 * np.array([time, np.exp(-3 * time)]),
        lambda data, time: data + 5 * np.array([np.sin(700 * time), np.cos(700 * time)]),
    ],
    ids=["white", "a filter alone", "random walk", "smooth drift", "slow hum"],
)
def test_other_slow_noise_and_a_strong_spin_are_not_taken_for_an_overlooked_filter(spoil, rng):
    data = spoil(record(rng, 20_000, 0.7), np.linspace(0, 1, 20_000))
    assert not run_and_check(BalancedSignal(0.22, FLIP_PROB), *data)[1]


def test_a_spin_of_middling_strength_gathers_evidence_faster_than_on_the_shortest_blocks(rng):
    """Those are the blocks of a `Balanced` at this SNR. The ratio of the two has a standard error of about 3%."""
    i, q = record(rng, 200_000, 0.0)
    assert endless(BalancedSignal(0.4, FLIP_PROB), i, q).llr / endless(Balanced(0.16, FLIP_PROB), i, q).llr > 1.15


def test_it_gathers_evidence_about_as_fast_as_a_balanced_that_is_told_the_noise(rng):
    i, q = record(rng, 400_000, 0.2)
    told = Balanced(0.04, FLIP_PROB).llr(i, q)[-1]
    for time_constant in (0, 3):
        filtered = lfilter(*four_poles(time_constant), [i, q])
        assert endless(BalancedSignal(0.2, FLIP_PROB), *filtered).llr > 0.8 * told


@pytest.mark.parametrize("unit", [1e-18, 1e9])
def test_the_unit_changes_nothing(unit, rng):
    data = record(rng, 5000, 0.3, 2)
    expected = BalancedSignal(0.3, FLIP_PROB).llr(*data)
    assert expected.any()
    assert BalancedSignal(0.3 * unit, FLIP_PROB).llr(*unit * data) == pytest.approx(expected, abs=1e-6)


def test_chunks_and_a_stored_state_change_nothing(rng):
    test = SPRT(Bank.grid(0.2, (0.01, 0.1), [1], member=BalancedSignal), 1e-30, 1e-30)
    data = record(rng, 20_000, 0.2, 5)
    stream = test.start()
    for piece in pieces(*data, rng=rng):
        stored = json.dumps(stream.state())
        stream = test.start()
        stream.restore(json.loads(stored))
        stream.update(*piece)
    assert stream.result == test.run(*data) and stream.llr


def test_the_white_equivalent_of_a_bank_keeps_its_evidence_and_its_phase(rng):
    i, q = record(rng, 20_000, 0.5)
    members = [BalancedSignal(0.5, p, any_phase=True) for p in (1e-5, FLIP_PROB)]
    stream = endless(Bank(members), (i - q) / math.sqrt(2), (i + q) / math.sqrt(2))
    twin = white_equivalent(stream)
    slow, fast = twin.test.statistic.members
    assert (twin.n, twin.llr, twin.result.favoured) == (stream.n, stream.llr, fast)
    assert slow.snr == fast.snr  # the slow one has not finished a block
    angle, error = fast.phase_deg(twin.test.statistic.parts(twin.memory)[1][1])
    assert abs(angle - 45) < Z * error < 15
    assert white_equivalent(twin) is twin


def test_no_bet_is_placed_while_the_noise_outlasts_a_block(rng):
    stream = endless(BalancedSignal(1.0, FLIP_PROB), *record(rng, 1000, 1.0, 100))
    assert stream.llr == 0 and white_equivalent(stream) is None


def test_a_dead_channel_and_an_absurd_snr_do_no_harm(rng):
    i, q = record(rng, 3000, 0.0)
    for signal, data in ((1.0, (i, 0 * q)), (1.0, (1e-25 * i, 1e-25 * q)), (1e-25, (i, q))):
        stream = endless(BalancedSignal(signal, FLIP_PROB), *data)
        assert math.isfinite(stream.llr) and white_equivalent(stream) is not None


def test_bad_arguments():
    for signal in (0, -1, math.nan, 1e40, "4mHz"):
        with pytest.raises(ValueError, match="signal"):
            BalancedSignal(signal, FLIP_PROB)
    with pytest.raises(ValueError, match="in_white_noise"):
        BalancedSignal(1, FLIP_PROB).fixed_size(0.02, 0.02)
    for density in (np.zeros_like, lambda omega: omega**-8):
        with pytest.raises(ValueError, match="density"):
            BalancedSignal(1, FLIP_PROB).outlook(density)
