"""What changes midway is noticed, a value is understood whole or not at all, and a refusal says what to do."""

import h5py
import numpy as np
import pytest
from writers import LVM_HEAD, OTHER, TIME, N, X, Y, lvm_segment, samples_and_warnings, tree, write

from oscar_tool import info

PAIR = {"X": X, "Y": Y}


def text(folder, *parts, row="{},{}", columns=(X, Y)):
    """A file of these lines above the rows; and of these further lines after row 350, if a second part is given."""
    rows = [row.format(*cells) for cells in zip(*columns, strict=True)]
    head, *middle = parts
    (folder / "a.txt").write_text("\n".join([head, *rows[:350], *middle, *rows[350:], ""]), encoding="utf-8")
    return folder / "a.txt"


# What changes midway


@pytest.mark.parametrize(("mark", "row"), [("#", "{},{}"), ("%", "{} {}"), ("//", "{}\t{}")])
@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("a|b", "b|a"), ("X|Y", "Columns: Y|X"), ("X [uV]|Y [uV]", "X [uV]|Y [V]"), ("X|Y\nmV|mV", "V|V"),
        ("fs = 100\nX|Y", "Sample interval: 2 ms"), ("x_unit: V\ny_unit: mV\nx|y", "x_unit: mV"),
        ("X (V)|Y (V)", "units: nV"), ("gain: 10\nX|Y", "gain: 1"), ("a title of some words", "Y|X"),
    ],
)  # fmt: skip
def test_a_second_heading_or_setting_must_be_the_first(first, second, mark, row, tmp_path):
    def comment(lines):
        return "\n".join(f"{mark} {line}" for line in lines.replace("|", row[2]).split("\n"))

    with pytest.raises(ValueError, match=r"line 35\d .* changes the heading or a setting: split"):
        info(text(tmp_path, comment(first), comment(second), row=row))
    assert info(text(tmp_path, comment(first), comment(first), row=row)).channels[0].n == N


@pytest.mark.parametrize("row", ["{},{},{}", "{} {} {}"])
@pytest.mark.parametrize(
    "remark",
    [
        "X overload", "time series resumed", "Y is noisier than X", "X, Y saturated", "paused, then resumed", "-----",
        "Sensitivity: 10 mV", "Started: 2024-03-05 12:00:00", "3.49,0.5,0.25", "rate: 100.0 Hz", "T = 4.2 K",
        "a gap", "A", "",
    ],
)  # fmt: skip
def test_a_remark_among_the_rows_changes_nothing(remark, row, tmp_path):
    head = "# rate: 100\n# Sensitivity: 5 mV\n" + row.format("time", "X", "Y")
    samples, said = samples_and_warnings(text(tmp_path, head, f"# {remark}", row=row, columns=(TIME, X, Y)))
    assert np.array_equal(samples, [X, Y]) and not said


@pytest.mark.parametrize("delimiter", [",", ";", "\t", " "])
@pytest.mark.parametrize("rows", [30, 396])
def test_more_cells_than_names(rows, delimiter, tmp_path):
    first = [f"{x}{delimiter}" for x in np.where(np.arange(N) < rows, X, OTHER)]
    rest = [f"{y}" if k < rows else f"{x}{delimiter}{y}" for k, (x, y) in enumerate(zip(X, Y, strict=True))]
    with pytest.raises(ValueError, match=f"line {rows + 2} has 3 cells"):
        info(text(tmp_path, f"X{delimiter}Y", row="{}{}", columns=(first, rest)))


# A value is understood whole


@pytest.mark.parametrize(
    ("setting", "rate"),
    [
        ("rate: 12'500 Hz", 12_500), ("rate: 12’500", 12_500), ("rate = 1 000 000 Hz", 1e6), ("rate: 2.5 [kHz]", 2500),
        ("dt: 4 (ms)", 250), ("rate: 2, kHz", 2000), ("rate: 50 Hz (nominal)", 50), ("rate: 50, channels: 2", 50),
        ("rate: 50 Hz per channel", 50), ("rate=50 Hz gain=3", 50), ("rate: 50 s: 3", 50),
        ("rate: 2^10 Hz", None), ("rate: 2**10", None), ("rate: 5 * 100 Hz", None), ("rate: 5×10³ Hz", None),
        ("rate: 1000 Hz / 4", None), ("rate: 10-20 Hz", None), ("dt: 1/128", None), ("rate: 10_000", None),
        ("rate: 6 (per minute)", None), ("rate: 5 (x100)", None), ("rate: 5 Hz x 4", None), ("rate: 5 (set)", 5),
        ("rate: 1.5 10^3", None), ("rate: 10k", None), ("dt: 00:00:01", None), ("rate: 1e3.5", None),
    ],
)  # fmt: skip
def test_a_rate_is_understood_whole_or_not_at_all(setting, rate, tmp_path):
    assert info(text(tmp_path, f"# {setting}\nX,Y")).rate == rate
    key, value = setting.replace("=", ":").split(":", 1)
    assert info(tree(tmp_path, "npz", PAIR | {key.strip(): value})).rate in (rate, None)


@pytest.mark.parametrize(
    ("head", "rate"),
    [
        ("Sample rate,2\nSample rate unit,kHz", 2000), ("Interval,4\nUnit,ms", 250), ("# dt: 4\n# unit: us", 250_000),
        ("# rate: 2\n# unit: kHz", None), ("# dt,gain\n# 4,1\n# ms,dB", None), ("# dt: 4\n# all times in ms", None),
        ("# rate: 2\n# units: mHz", 2), ("# rate: 2\n# X_unit: kHz\n# Y_unit: kHz", 2),
        ("# dt: 4\n# tau: 3\n# tau unit: ms", 0.25), ("# rate: 100 mS/s", 0.1), ("# rate: 100 MS/s", 1e8),
    ],
)  # fmt: skip
def test_the_unit_of_a_rate_may_stand_in_another_line(head, rate, tmp_path):
    summary = info(text(tmp_path, f"{head}\nX,Y"))
    assert (summary.rate, summary.chosen) == (rate, ["X", "Y"])


@pytest.mark.parametrize("suffix", ["h5", "mat", "npz"])
@pytest.mark.parametrize(
    ("beside", "rate"),
    [
        ({"settings": {"fs": 2}, "units": {"fs": "kHz"}}, 2000),
        ({"settings": {"dt": 4}, "about": {"dt_units": "ms"}}, 250),
        ({"dt": 4, "about": {"unit of the spacing": "ms"}}, None),
        ({"dt": 4, "filter": {"unit": "ms"}}, None),
        ({"dt": 4, "log": {"time": TIME[:200], "temperature": X[:200], "time_unit": "ms"}}, 0.25),
    ],
)
def test_the_unit_of_a_rate_may_stand_in_another_group(beside, rate, suffix, tmp_path):
    assert info(tree(tmp_path, suffix, PAIR | beside)).rate == rate


@pytest.mark.parametrize("delimiter", [";", "\t", ","])
@pytest.mark.parametrize("small", [0, 3000], ids=["at once", "after many rows"])
def test_a_point_between_thousands_is_ambiguous(small, delimiter, tmp_path, monkeypatch):
    monkeypatch.setattr("oscar_tool.readers.containers.BLOCK", 9000)
    counts = np.c_[np.resize(np.round(100 * X), (2, small)), np.round(1000 * np.array([X, Y]))].astype(int)
    columns = [[f"{count:_}".replace("_", ".") for count in channel] for channel in counts]
    path = text(tmp_path, f"X{delimiter}Y", row=f"{{}}{delimiter}{{}}", columns=columns)
    with pytest.raises(ValueError, match=r"ambiguous.*--decimal"):
        info(path)
    options = {"decimal": "comma", "delimiter": {";": "semicolon", "\t": "tab", ",": "comma"}[delimiter]}
    np.testing.assert_array_equal(samples_and_warnings(path, **options)[0], counts)


@pytest.mark.parametrize("row", ["{:.3f};{:.3f}", "{:.4g};{:.4g}", "{:.3f};{:.0f}"])
def test_three_decimals_alone_are_not_ambiguous(row, tmp_path):
    summary = info(text(tmp_path, "X;Y", row=row, columns=(8 + X, 500 + 9 * Y)))
    assert summary.channels[0].mean == pytest.approx(8 + X.mean(), abs=5e-4)


@pytest.mark.parametrize("suffix", ["lvm", "h5", "nc", "tdms", "parquet"])
def test_two_units_that_disagree_are_none(suffix, tmp_path):
    columns = {"X (mV)": X, "Y (mV)": Y}
    summary = info(write(tmp_path, suffix, columns, dict.fromkeys(columns, "A")))
    assert [c.unit for c in summary.channels] == [None, None] and "both A and mV" in summary.warnings[0]
    summary = info(write(tmp_path, suffix, columns, dict.fromkeys(columns, "millivolts")))
    assert summary.channels[0].unit == "millivolts" and not summary.warnings


@pytest.mark.parametrize("head", ["X (mV),Y (mV)\nV,V", "# X unit: V\nX (mV),Y", "# X in V\n# x_unit: mV\nX,Y"])
def test_two_units_in_a_text_file(head, tmp_path):
    summary = info(text(tmp_path, head))
    assert summary.channels[0].unit is None and "gives it both" in " ".join(summary.warnings)


def test_a_time_with_two_units_gives_no_rate(tmp_path):
    assert info(write(tmp_path, "h5", {"time (s)": TIME} | PAIR, {"time (s)": "ms"})).rate is None


@pytest.mark.parametrize(
    ("key", "value", "unit"),
    [
        ("multiplier", 0.002, None), ("calibration", "2 uV/count", None),
        ("gain", 1, "V"), ("sensitivity", "10 mV", "V"), ("filter_slope", 24, "V"),
    ],
)  # fmt: skip
@pytest.mark.parametrize("suffix", ["txt", "npz", "mat"])
def test_a_scale_that_was_not_applied_takes_the_unit_away(key, value, unit, suffix, tmp_path):
    settings = {"X_unit": "V", "Y_unit": "V", f"X_{key}": value, f"Y_{key}": value}
    head = "".join(f"# {key}: {value}\n" for key, value in settings.items())
    summary = info(text(tmp_path, f"{head}X,Y") if suffix == "txt" else tree(tmp_path, suffix, PAIR | settings))
    assert [c.unit for c in summary.channels] == [unit, unit]
    assert ("may be a scale" in " ".join(summary.warnings)) == (unit is None)


# A refusal says what to do


@pytest.mark.parametrize(
    "content",
    [
        b"\x89PNG\r\n\x1a\n\0\0\0\0", b"\x89HDF\r\n\x1a\n", b"X Y\n" + b"1.5D0 2.5D0\n" * 99, b"time\n0\n1\n2\n3\n4\n",
        b"t,x,y\n0,0.5,1.5\n1,nan,0.1\n2,0.7,0.2\n", b"time,x,y\n3,0.5,1.5\n2,0.1,0.3\n1,0.7,0.2\n",
        (LVM_HEAD + lvm_segment(PAIR) + lvm_segment({"a": X, "b": Y}, start=4)).encode(),
        b"channel,value\n" + b"".join(b"%d,%f\n" % (k // 200, x) for k, x in enumerate(X)),
    ],
    ids=["picture", "damaged", "Fortran", "no channel", "hole", "backwards", "segments", "long form"],
)  # fmt: skip
def test_a_refusal_that_names_no_option_points_to_the_arrays(content, tmp_path):
    (tmp_path / "a.dat").write_bytes(content)
    with pytest.raises(ValueError) as refusal:
        samples_and_warnings(tmp_path / "a.dat")
    assert str(refusal.value).count("oscar_tool.detect") == 1


@pytest.mark.parametrize("suffix", ["h5", "mat", "npz"])
@pytest.mark.parametrize(
    "setting",
    [
        {"time": np.array([2024.0, 3, 5, 12, 0, 0])}, {"index": np.r_[1, np.nan, 3], "on": np.r_[1, 0, 1]},
        {"limits": np.array([0.5, 2, np.nan, np.nan])}, {"cube": np.ones((2, 2, 2))}, {"none": np.empty((0, 1))},
        {"ranges": ["10 mV", "20 mV", "50 mV"]}, {"t": np.array([0, 1, 2, 3, 4, 9.0]), "sweep": X[:6]},
    ],
    ids="+".join,
)  # fmt: skip
def test_a_setting_causes_no_refusal_and_no_warning(setting, suffix, tmp_path):
    path = tree(tmp_path, suffix, PAIR | {"fs": 100} | setting)
    assert (info(path).rate, info(path).warnings, samples_and_warnings(path)[1]) == (100, [], "")


def test_a_setting_that_was_never_written_is_no_warning(tmp_path):
    with h5py.File(path := write(tmp_path, "h5", PAIR), "a") as file:
        file.create_dataset("options/mask", (4, 2), "i4")
    assert not info(path).warnings and "options/mask" in info(path).left_out
