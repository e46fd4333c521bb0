"""The running spectrum, against SciPy's and against known densities."""

import json

import numpy as np
import pytest
from helpers import Z, pieces
from scipy.signal import csd, lfilter

from oscar_lib.laws import spin_density
from oscar_lib.models import Baseband
from oscar_methods.spectrum import Spectrum, _window


def bins_of(i, q, **options):
    spectrum = Spectrum(**options)
    spectrum.update(i, q)
    return spectrum.bins()


def test_the_first_level_is_scipys_welch_estimate(rng):
    i, other = rng.standard_normal((2, 20_000))
    q = 1e-9 * (lfilter([1], [1, -0.5], i) + other) + 1e-3
    i = 1e-9 * i + np.linspace(0, 1e-6, i.size)
    bins = bins_of(i, q)
    top = bins.select(bins.level == 0)
    for ours, pair in ((top.ii, (i, i)), (top.qq, (q, q)), (top.iq, (i, q))):
        _, theirs = csd(*pair, window=_window(256), noverlap=0, detrend="linear", return_onesided=False)
        assert ours == pytest.approx(theirs.real[17:129], rel=1e-4, abs=0)


def test_every_level_finds_a_spin_at_its_density():
    bins = bins_of(*Baseband(2.0, 0.01, rng=1).draw(300_000, 2))
    assert np.diff(bins.frequency).min() > 0 and 2 * bins.width.sum() == pytest.approx(1, abs=0.01)
    for level in range(5):
        own = bins.select(bins.level == level)
        expected = 1 + 2.0 * spin_density(0.01, 2 * np.pi * own.frequency)
        error = own.count.sum() ** -0.5
        assert abs(np.mean(own.ii / expected) - 1) < Z * error and abs(own.qq.mean() - 1) < Z * error


def test_the_slowest_modes_of_white_noise_have_its_density(rng):
    records = [bins_of(*rng.standard_normal((2, 20_000))) for _ in range(20)]
    modes = np.concatenate([bins.ii[bins.count == 0.5] for bins in records])
    assert records[0].frequency[0] == 1 / (2 * 16_384)
    assert abs(modes.mean() - 1) < Z * np.sqrt(2 / modes.size)


@pytest.mark.parametrize("noise", ["white", "lockin", "spikes", "level"])
def test_the_contrasts_variance_is_honest_for_a_sum_of_bins(noise, rng):
    scores = []
    for _ in range(100):
        bins = bins_of(*Baseband(0, rng=rng, noise=noise).draw(4000, 2))
        top = bins.select(bins.level == 0)
        scores.append(top.contrast.sum() / np.sqrt(top.variance @ top.dispersion))
    assert np.mean(np.abs(scores) ** 2) / 2 == pytest.approx(1, abs=Z / 10)


def test_a_band_that_holds_only_leakage_is_marked(rng):
    data = rng.standard_normal((2, 30_000))
    for _ in range(4):
        data = lfilter([0.02], [1, -0.98], data)
    bins = bins_of(*data)
    assert np.isinf(bins.variance[bins.frequency > 0.1]).all()
    assert np.isfinite(bins.variance[(bins.frequency > 0.0005) & (bins.frequency < 0.005)]).all()


def test_chunks_and_a_stored_state_change_nothing(rng):
    data = rng.standard_normal((2, 70_000))
    whole, cut = Spectrum(), Spectrum()
    whole.update(*data)
    for piece in pieces(*data, rng=rng):
        stored = json.dumps(cut.state(), allow_nan=False)
        cut = Spectrum()
        cut.restore(json.loads(stored))
        cut.update(*piece)
    assert cut.state() == whole.state()


def test_a_stored_state_of_the_wrong_shape_is_refused(rng):
    spectrum = Spectrum()
    spectrum.update(*rng.standard_normal((2, 300)))
    with pytest.raises(ValueError, match="shape"):
        Spectrum().restore(spectrum.state() | {"segment": 512})


@pytest.mark.parametrize(
    ("i", "q", "cause"),
    [
        ([1.0, np.nan], [1.0, 2.0], "i is not finite at sample 2"),
        (np.ones(600), np.ones(300), "differ in length"),
        (np.ones((2, 300)), np.ones((2, 300)), "1-D array"),
        (np.ones(300), np.ones(300, complex), "real numbers"),
    ],
)
def test_bad_samples_are_refused_and_leave_no_trace(i, q, cause):
    spectrum = Spectrum()
    with pytest.raises(ValueError, match=cause):
        spectrum.update(i, q)
    assert spectrum.state() == Spectrum().state()


def test_lists_and_small_integers_are_taken_as_numbers(rng):
    counts = rng.integers(-30_000, 30_000, (2, 1000), np.int16)
    expected = bins_of(*counts.astype(float)).ii
    assert np.array_equal(bins_of(*counts).ii, expected) and np.array_equal(bins_of(*counts.tolist()).ii, expected)


def test_no_segment_spans_a_gap(rng):
    spectrum = Spectrum(segment=64)
    assert spectrum.bins().frequency.size == 0
    for _ in range(300):
        spectrum.update(*(rng.standard_normal((2, 150)) + 100 * rng.standard_normal((2, 1))))
        spectrum.gap()
    bins = spectrum.bins()
    assert bins.frequency[0] == 2 / 64 and abs(bins.ii.mean() - 1) < Z * bins.count.sum() ** -0.5
