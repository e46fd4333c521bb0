"""The clock: along a record, between segments and from file to file."""

import datetime as dt
import functools
import re

import h5py
import numpy as np
import pytest
from writers import LVM_HEAD, NOON, TIME, N, X, Y, expected, lvm_segment, outcome, segmented, write

from oscar_tool import detect, info

STRICT = {"snr": 0.01, "stage": "frequency", "t_skip": 0.04}
stamped_formats = pytest.mark.parametrize("suffix", ["csv", "h5", "tdms", "parquet"])
segmented_formats = pytest.mark.parametrize("suffix", ["lvm", "tdms"])


@pytest.fixture(params=[False, True], ids=["whole", "in small blocks"])
def blocks(request, monkeypatch):
    if request.param:
        monkeypatch.setattr("oscar_tool.readers.containers.BLOCK", 97)
        monkeypatch.setattr("oscar_tool.readers.containers.io.DEFAULT_BUFFER_SIZE", 8)


def stamped(folder, suffix, time, rows=slice(None), name="a"):
    return write(folder, suffix, {"time": time[rows], "x": X[rows], "y": Y[rows]}, name=name)


def polled(kind, rng):
    """A loop that sleeps between readings; or one that keeps a schedule, and hurries when it is behind."""
    late = rng.exponential(0.0003, N)
    if kind == "sleeps":
        late[[60, 200, 210]] += 0.007
        return np.cumsum(0.01 + late).round(5)
    late[[60, 200, 300]] += 0.007, 0.025, 0.043
    return (np.maximum.accumulate(TIME + late) + 1e-5 * np.arange(N)).round(5)


@stamped_formats
@pytest.mark.parametrize("kind", ["sleeps", "keeps a schedule"])
def test_late_readings_only_warn_but_a_lost_row_is_an_error(kind, suffix, tmp_path, rng, blocks):
    time = polled(kind, rng)
    found = detect(path := stamped(tmp_path, suffix, time), snr=0.5)
    assert outcome(found) == expected() and ["uneven" in warning for warning in found.warnings] == [True]
    with pytest.raises(ValueError, match="time stamps"):
        detect(path, **STRICT)
    for lost in (120, N - 3):
        rows = np.delete(np.arange(N), lost)
        with pytest.raises(ValueError, match=rf"gap at (line {lost + 2}|sample {lost + 1})\b.*--allow-gaps"):
            detect(path := stamped(tmp_path, suffix, time, rows), snr=0.5)
        found = detect(path, snr=0.01, allow_gaps=True)
        assert outcome(found) == expected(X[rows], Y[rows], 0.01) and any("gap" in text for text in found.warnings)
    with pytest.raises(ValueError, match="--allow-gaps is for"):
        detect(path, allow_gaps=True, **STRICT)


@pytest.mark.parametrize(("start", "rate"), [(-1.2, 1000), (0.8, 1000), (0, 30), (-0.15, 2500), (9.9, 2000), (0, 1674)])
def test_stamps_of_three_significant_digits(start, rate, tmp_path, blocks):
    time = np.array([f"{t:.2E}" for t in start + np.arange(N) / rate])
    found = detect(stamped(tmp_path, "csv", time), snr=0.5)
    assert (outcome(found), found.rate, found.warnings) == (expected(), pytest.approx(rate, rel=1e-3), [])


@stamped_formats
@pytest.mark.parametrize("steps", [(0.01, 0.0102, 0.0102, 0.0102), (0.01, 0.0103, 0.0097, 0.01)])
def test_a_change_of_rate_is_seen_even_if_it_is_made_up_later(steps, suffix, tmp_path):
    time, x = np.cumsum(np.repeat(steps, 2000)).round(6), np.resize(X, 8000)
    path = write(tmp_path, suffix, {"time": time, "x": x, "y": np.resize(Y, 8000)})
    with pytest.raises(ValueError, match=r"no steady rate.*--rate"):
        detect(path, **STRICT)
    assert "no steady rate" in " ".join(detect(path, rate=100, **STRICT).warnings)
    assert "no steady rate" in detect(path, snr=0.5).warnings[0]


@segmented_formats
def test_segments(suffix, tmp_path):
    def file(start, step=0.01):
        return segmented(tmp_path, suffix, (0, 100, 0, 0.01), (100, 200, 1, 0.01), (200, N, start, step))

    assert not detect(file(2), **STRICT).warnings and not detect(file(2), snr=0.5).warnings
    for start, step, cause in ((62, 0.01, "pause of 60 s"), (2.02, 0.01, "pause"), (2, 0.02, "rate changes")):
        with pytest.raises(ValueError, match=f"{cause}.*out of phase"):
            detect(file(start, step), **STRICT)
        found = detect(file(start, step), snr=0.5)
        assert outcome(found) == expected() and cause in found.warnings[0]
    for options in ({"snr": 0.5}, STRICT):
        with pytest.raises(ValueError, match="overlap"):
            detect(file(1.5), **options)


@segmented_formats
def test_small_pauses_add_up(suffix, tmp_path):
    segments = [(k, k + 40, k * 0.0101, 0.01) for k in range(0, N, 40)]
    with pytest.raises(ValueError, match=r"pause.*--rate"):
        detect(path := segmented(tmp_path, suffix, *segments), **STRICT)
    assert "pause" in detect(path, rate=100, **STRICT).warnings[0]


def test_a_start_that_is_only_repeated_says_nothing(tmp_path):
    assert not detect(segmented(tmp_path, "tdms", (0, 200, 0, 0.01), (200, N, 0, 0.01)), **STRICT).warnings


@pytest.mark.parametrize("anew", [False, True])
def test_lvm_x_values_may_start_anew_in_each_segment(anew, tmp_path, blocks):
    parts = (
        lvm_segment({"x": X[k : k + 100], "y": Y[k : k + 100]}, start=k / 100, x=TIME[0 if anew else k :][:100])
        for k in range(0, N, 100)
    )
    (path := tmp_path / "a.lvm").write_text(LVM_HEAD + "".join(parts))
    assert not detect(path, **STRICT).warnings and info(path).channels[0].n == N


def part(folder, kind, rows, start):
    """These rows as a file whose first sample is `start` seconds after noon."""
    time = start + TIME[: rows.stop - rows.start]
    dates = [NOON + dt.timedelta(seconds=t) for t in time]
    signals = {"x": X[rows], "y": Y[rows]}
    if kind in ("lvm", "tdms"):
        return segmented(folder, kind, (rows.start, rows.stop, start, 0.01))
    if kind == "since":
        return write(folder, "nc", {"time": 1000 * (time - start)} | signals, {"time": f"ms since {dates[0]}"})
    if kind == "parquet":
        return write(folder, "parquet", {"when": np.array(dates, "M8[us]")} | signals)
    if kind == "nanoseconds":
        return write(folder, "h5", {"time": np.array(dates, "M8[ns]").astype("i8")} | signals, {"time": "ns"})
    if kind == "attribute":
        with h5py.File(path := write(folder, "h5", signals, rate=100), "a") as file:
            file.attrs["start_time"] = f"{dates[0]:%Y-%m-%dT%H:%M:%S.%f}"
        return path
    return write(folder, "csv", {"time": [f"{date:{kind}}" for date in dates]} | signals)


DATED = ["lvm", "tdms", "since", "parquet", "nanoseconds", "attribute", "%d/%m/%Y %H:%M:%S.%f", "%m/%d/%Y %H:%M:%S.%f"]


@pytest.mark.parametrize(
    ("kind", "start"),  # midnight falls between the files; or within the first, on a date that reads both ways
    [*((kind, 43_198) for kind in (*DATED, "%H:%M:%S.%f")), *((kind, 7 * 86_400 + 43_199) for kind in DATED[-2:])],
)
def test_files_must_follow_one_another(kind, start, tmp_path):
    state = tmp_path / "s.json"

    @functools.cache
    def state_after_the_first(**options):
        state.unlink(missing_ok=True)
        detect(part(tmp_path, kind, slice(0, 200), start), state=state, **options)
        return state.read_bytes()

    def run(later, **options):
        state.write_bytes(state_after_the_first(**options))
        return detect(part(tmp_path, kind, slice(200, N), start + later), state=state, **options)

    assert not run(2, **STRICT).warnings
    with pytest.raises(ValueError, match="overlap"):
        run(1, snr=0.01)
    with pytest.raises(ValueError, match="gap of 5 s"):
        run(7, **STRICT)
    assert not run(7, snr=0.01).warnings
    assert re.search("go back .* in the order in which they were recorded", run(-9, snr=0.01).warnings[0])
    if kind in DATED:
        assert run(86_401, snr=0.01).n == N


@pytest.mark.parametrize("suffix", ["h5", "tdms"])
def test_a_slightly_other_rate_in_the_next_file_adds_up(suffix, tmp_path, rng):
    options = STRICT | {"state": tmp_path / "s.json"}
    detect(write(tmp_path, suffix, {"f": rng.standard_normal(4000)}, rate=100), **options)
    with pytest.raises(ValueError, match="out of phase"):
        detect(write(tmp_path, suffix, {"f": rng.standard_normal(4000)}, rate=100.05), **options)


def test_polled_logs_continue_one_another(tmp_path, rng):
    time = polled("sleeps", rng)
    for rows in (slice(0, 100), slice(100, N)):
        found = detect(stamped(tmp_path, "csv", time, rows), snr=0.01, state=tmp_path / "s.json")
    assert outcome(found) == expected(snr=0.01)


def test_stamps_too_coarse_to_vouch_for_the_phase_say_so(tmp_path):
    found = detect(stamped(tmp_path, "csv", TIME.round(0)), **STRICT)
    assert "too coarse" in found.warnings[0]


def test_the_zone_of_an_epoch_counts_or_is_said_to_be_unknown(tmp_path):
    def run(rows, since):
        path = write(tmp_path, "nc", {"time": TIME[:200], "x": X[rows], "y": Y[rows]}, {"time": f"s since {since}"})
        return detect(path, state=tmp_path / "s.json", snr=0.01)

    run(slice(200), "2024-03-05 12:00:00 UTC")
    with pytest.raises(ValueError, match="overlap"):
        run(slice(200, N), "2024-03-05 13:00:01 CET")
    assert "no known time zone" in run(slice(200, N), "2024-03-05 13:00:01 IST").warnings[0]


# Every clock is checked, whatever it is called

K = np.arange(N)


@pytest.mark.parametrize("suffix", ["csv", "parquet", "npz", "tdms"])
@pytest.mark.parametrize(
    ("names", "order", "scale"),
    [
        (("Zeit A (s)", "Uhr (s)"), "sXtY", 1), (("elapsed (ms)", "logger (ms)"), "XsYt", 1000),
        (("x_time", "y_time"), "tsXY", 1), (("tx", "ty"), "XYst", 1), (("ticks", "beats"), "sXtY", 100),
    ],
)  # fmt: skip
def test_each_channel_has_its_own_clock(names, order, scale, suffix, tmp_path):
    def file(clock_of_y):
        parts = {"s": (names[0], TIME * scale), "t": (names[1], clock_of_y * scale), "X": ("X", X), "Y": ("Y", Y)}
        return write(tmp_path, suffix, {name: x if name in "XY" else x.round(6) for name, x in map(parts.get, order)})

    found = detect(file(TIME), snr=0.5)
    assert (outcome(found), found.warnings) == (expected(), [])
    with pytest.raises(ValueError, match="different sample rates"):
        detect(file(3 * TIME), snr=0.5)
    with pytest.raises(ValueError, match="gap"):
        detect(file(TIME + (K > 300)), snr=0.5)


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
@pytest.mark.parametrize(
    ("columns", "said"),
    [
        ({"one (s)": TIME, "two (ms)": 4000 * TIME, "X": X, "Y": Y}, "give 100 and 25 Hz"),
        ({"foo": TIME, "X": X, "bar": 4 * TIME, "Y": Y}, "give 100 and 25 Hz"),
        ({"time": TIME, "X": X, "Y": Y, "frame": K + 7 * (K > 300)}, "'frame' rises like a clock, and has a gap"),
        ({"one (s)": TIME, "two (ms)": 1000 * TIME, "X": X, "Y": Y}, ""),
        ({"field": TIME, "bias": 4 * TIME, "X": X, "Y": Y}, ""),
        ({"time (s)": TIME, "X": X, "Y": Y, "logger (s)": 9 * TIME, "temperature": X + Y}, ""),
    ],
)
def test_a_clock_that_is_no_channels_own_must_agree(columns, said, suffix, tmp_path):
    warnings = detect(write(tmp_path, suffix, columns), snr=0.5).warnings
    assert len(warnings) == bool(said) and said in "".join(warnings)


@pytest.mark.parametrize("clock", ["Time {} (s)", "{}_timestamp", "t_{}", "{}_t"])
@pytest.mark.parametrize("names", [("Xout", "Yout"), ("topX", "topY")])
def test_a_clock_is_tied_to_a_name_with_a_t_at_either_end(names, clock, tmp_path):
    x, y = names
    path = write(tmp_path, "csv", {clock.format(y): 3 * TIME, x: X, clock.format(x): TIME, y: Y})
    with pytest.raises(ValueError, match=f"'{x}' has 100 Hz"):
        detect(path, snr=0.5)


def test_the_clock_of_another_channel_is_not_borrowed(tmp_path):
    columns = {"X": X, "Y": Y, "aux": X + Y, "aux_time": 9 * TIME, "bias": X - Y, "time": TIME}
    assert [c.rate for c in info(write(tmp_path, "h5", columns)).channels] == pytest.approx([100, 100, 100 / 9, 100])


@pytest.mark.parametrize("suffix", ["csv", "mat"])
@pytest.mark.parametrize(
    "values", [K % 2 * 1e-5, 1 + K % 3, 0.5 + K % 4 / 8, np.cumsum(0.01 + X**2)], ids=["2", "3", "4", "uneven"]
)
def test_a_column_that_only_restarts_or_rises_is_no_channel(values, suffix, tmp_path):
    assert info(write(tmp_path, suffix, {"a": X, "b": values, "c": Y})).chosen == ["a", "c"]
