"""Padding is not data, a hole is an error, and a stretch that is no measurement is named."""

import datetime as dt
import shutil

import h5py
import numpy as np
import pytest
from helpers import ROOT
from nptdms import ChannelObject, TdmsWriter
from scipy.signal import lfilter
from writers import NOON, OTHER, TIME, N, X, Y, expected, outcome, samples_and_warnings, write

from oscar_tool import detect, info

some_formats = pytest.mark.parametrize("suffix", ["csv", "lvm", "h5", "nc", "tdms", "parquet"])
either_blank = pytest.mark.parametrize("blank", [0.0, np.nan])


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr("oscar_tool.readers.containers.BLOCK", 997)
    monkeypatch.setattr("oscar_tool.readers.containers.io.DEFAULT_BUFFER_SIZE", 8)
    monkeypatch.setattr("oscar_tool.readers.binary.arrays.BLOCK_VALUES", 1)


def padded(columns, before, after, blank):
    return {name: np.pad(values, (before, after), constant_values=blank) for name, values in columns.items()}


@some_formats
@either_blank
@pytest.mark.parametrize(("before", "after"), [(0, 9), (1100, 2500)])
def test_padding_is_left_out_and_counted(before, after, blank, suffix, tmp_path, small_blocks):
    path = write(tmp_path, suffix, padded({"x": X, "y": Y}, before, after, blank), rate=100)
    samples, said = samples_and_warnings(path)
    np.testing.assert_array_equal(samples, [X, Y])
    assert f"{after:,} rows of zeros" in said and (f"{before:,} rows" in said) == bool(before)
    assert [(c.n, c.missing) for c in info(path).channels] == [(N, 0), (N, 0)]


@pytest.mark.parametrize(("suffix", "blank"), [("csv", 0.0), ("npz", 0.0), ("parquet", np.nan)])
@pytest.mark.parametrize("is_prefilled", [False, True])
@pytest.mark.parametrize(("before", "after"), [(0, 600), (21_000, 0)], ids=["end", "longer than a head"])
def test_the_clock_and_the_pair_are_judged_on_the_samples(before, after, is_prefilled, blank, suffix, tmp_path):
    columns = padded({"t": TIME + 5, "drive": OTHER, "y": Y, "x": X}, before, after, blank)
    if is_prefilled:
        columns["t"] = np.arange(before + N + after) / 100
    found = detect(write(tmp_path, suffix, columns), snr=0.5)
    assert (outcome(found), found.rate, len(found.warnings)) == (expected(), 100, 1)


def test_a_single_row_is_padding_if_its_clock_is_blank_or_zero_is_far_away(tmp_path):
    path = write(tmp_path, "csv", padded({"time": TIME, "x": X, "y": Y}, 0, 1, 0.0))
    np.testing.assert_array_equal(samples_and_warnings(path)[0], [X, Y])
    np.testing.assert_array_equal(samples_and_warnings(np.r_[0, 5000 + X, 0, 0], pair=False)[0], [5000 + X])


def test_packed_counts_keep_their_own_zeros_whatever_their_offset(tmp_path):
    counts = np.r_[0, X.round(), 0].astype("i2")
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.create_dataset("x", data=counts).attrs.update(scale_factor=0.01, add_offset=100.0)
    samples, said = samples_and_warnings(path, pair=False)
    assert (samples.size, said) == (counts.size, "")


@pytest.mark.parametrize("storage", [{}, {"chunks": (64,)}, {"chunks": (64,), "fillvalue": np.nan}])
def test_a_file_that_is_filled_further_goes_on_from_its_state(storage, tmp_path, small_blocks):
    x, y = np.round(np.random.default_rng(2).standard_normal((2, 3000)) * 2)
    x[1498:1500] = y[1498:1500] = 0  # samples, which at first cannot be told from the padding behind them
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        for name in "xy":
            file.create_dataset(name, (4000,), "f8", **storage)
    for filled in (1500, 1500, 3000):
        with h5py.File(path, "a") as file:
            file["x"][200 : 200 + filled], file["y"][200 : 200 + filled] = x[:filled], y[:filled]
        found = detect(path, snr=0.001, state=tmp_path / "s.json")
    assert found.n == 3000 and outcome(found) == expected(x, y, 0.001)


@pytest.mark.parametrize("clock", ["segments", "stamps"])
def test_padding_does_not_move_a_file_in_time(clock, tmp_path):
    def part(rows, start, before):
        """A file whose first sample, behind its padding, is `start` seconds after noon."""
        if clock == "stamps":
            return write(tmp_path, "h5", padded({"time": start + TIME[:200], "f": X[rows]}, before, 50, 0.0))
        with TdmsWriter(tmp_path / "a.tdms") as writer:
            for k, values in enumerate(np.split(np.pad(X[rows], (before, 100 - before)), 10)):
                when = np.datetime64(NOON + dt.timedelta(seconds=start + (30 * k - before) / 100))
                writer.write_segment([ChannelObject("g", "f", values, {"wf_increment": 0.01, "wf_start_time": when})])
        return tmp_path / "a.tdms"

    options = {"snr": 0.01, "stage": "frequency", "t_skip": 0.04, "state": tmp_path / "s.json"}
    detect(part(slice(200), 10, 20), **options)
    with pytest.raises(ValueError, match="gap of 1 s"):
        detect(part(slice(200, N), 13, 70), **options)
    assert all("padding" in text for text in detect(part(slice(200, N), 12, 70), **options).warnings)


@pytest.mark.parametrize(("size", "memory"), [(0.3, 0), (1, 0), (2, 0.98), (30, 0), (1e6, 0)])
def test_a_quantised_record_keeps_its_own_zeros(size, memory, rng):
    for _ in range(20):
        noise = lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.standard_normal(5000))
        counts = np.r_[0, 0, np.round(size * noise), 0, 0]
        samples, said = samples_and_warnings(counts, pair=False)
        assert (samples.size, said) == (counts.size, "")
    samples, said = samples_and_warnings(np.r_[counts, np.nan], pair=False)
    assert samples.size == counts.size and "padding" in said


@some_formats
@pytest.mark.parametrize(("blank", "cause"), [(0.0, "hole of zeros from sample 151"), (np.nan, "has no number")])
def test_a_hole_is_an_error(blank, cause, suffix, tmp_path, small_blocks):
    path = write(tmp_path, suffix, {"x": np.insert(X, [150] * 60, blank), "y": np.insert(Y, [150] * 60, blank)})
    with pytest.raises(ValueError, match=cause):
        samples_and_warnings(path)
    assert info(path).channels[0].missing == 60 * np.isnan(blank)


def test_a_hole_too_long_to_hold_is_not_closed_up(monkeypatch, small_blocks):
    monkeypatch.setattr("oscar_tool.readers.padding._MOST_HELD", 1500)
    with pytest.raises(ValueError, match="hole of 5,000 rows before sample 5,401"):
        info(np.r_[X, np.full(5000, np.nan), Y])


def test_one_channel_that_ends_early_is_no_padding():
    with pytest.raises(ValueError, match="'y' has no number"):
        samples_and_warnings((X, np.r_[Y[:-20], [np.nan] * 20]))
    samples, said = samples_and_warnings((X, np.r_[Y[:-20], [0] * 20]))
    assert samples.shape == (2, N) and "'y' stays at one value from sample 381" in said


@either_blank
def test_a_file_of_nothing_but_padding_is_refused(blank):
    with pytest.raises(ValueError, match="only NaN and zeros"):
        samples_and_warnings(np.full((N, 2), blank))


@pytest.mark.parametrize("suffix", ["csv", "mat", "tdms"])
@pytest.mark.parametrize("start", [0, 1010, 2970])
def test_channels_that_become_identical_are_named(start, suffix, tmp_path, rng, small_blocks):
    x, y = rng.standard_normal((2, 3000))
    y[start : start + 30] = x[start : start + 30]
    path = write(tmp_path, suffix, {"x": x, "y": y})
    assert f"identical from sample {start + 1:,}," in samples_and_warnings(path)[1]
    assert "identical" in info(path).warnings[0]
    assert not samples_and_warnings((x.round(), y[::-1].round()))[1]


def test_a_logger_may_read_one_value_a_few_times(rng):
    x = rng.standard_normal(20_000)
    x[100:107] = x[100]
    assert not samples_and_warnings(x, pair=False)[1]


def test_a_short_record_that_starts_from_rest_keeps_its_clock(tmp_path):
    (tmp_path / "a.txt").write_text("0 0 0\n0.5 1.5 -2.5\n1.0 -0.5 0.7\n")
    assert (info(tmp_path / "a.txt").rate, info(tmp_path / "a.txt").channels[0].n) == (2, 3)


def test_a_state_that_has_counted_a_files_padding_does_not_count_the_file_again(tmp_path):
    """Version 0.3.0 made the state from this very file."""
    x, y = np.pad(np.random.default_rng(2).standard_normal((2, 300)), ((0, 0), (100, 0)))
    np.savez(tmp_path / "a.npz", x=x, y=y)
    state = shutil.copy(ROOT / "tests/data/state_v3_padded.json", tmp_path)
    with pytest.raises(ValueError, match="counted padding as samples"):
        detect(tmp_path / "a.npz", snr=0.001, state=state)
    np.savez(tmp_path / "b.npz", x=x[:99:-1], y=y[:99:-1])
    assert detect(tmp_path / "b.npz", snr=0.001, state=state).n == 700
