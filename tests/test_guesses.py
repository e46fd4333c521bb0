"""What a reader did not understand, or had to guess, it says; and a file that needs no guess stays quiet."""

import datetime as dt
import gzip
import re

import h5py
import numpy as np
import pytest
from writers import LVM_HEAD, MORE, NOON, OTHER, TIME, N, X, Y, expected, outcome, write

from oscar_tool import detect, info
from oscar_tool.readers import labels, text, timing, units

WARMING = np.linspace(4.2, 4.22, N).round(3)
#: What a row's format can ask for. `mx` is X in a unit a thousand times smaller than Y's.
FIELDS = {"k": np.arange(1, N + 1), "t": TIME, "ms": (1000 * TIME).round(), "x": X, "mx": (1000 * X).round(2)}
FIELDS |= {"y": Y, "a": OTHER, "b": MORE, "warm": WARMING}
FIELDS |= {"evenly_warm": 4.2 + TIME / 100, "unevenly_warm": 4.2 + np.cumsum(np.abs(OTHER) + 0.01) / 1000}


def saved(folder, head, row, lost=()):
    """A text file with these lines above the data, and this format of a row."""
    rows = []
    for n in np.delete(np.arange(N), list(lost)):
        elapsed = dt.timedelta(seconds=TIME[n])
        rows.append(row.format(**{key: x[n] for key, x in FIELDS.items()}, elapsed=elapsed, now=NOON + elapsed))
    (folder / "a.txt").write_text("\n".join([*filter(None, [head]), *rows, ""]), encoding="utf-8")
    return folder / "a.txt"


@pytest.mark.parametrize(
    ("label", "parts"),
    [
        ("X (pA) [bwd]", ("X", "pA", "bwd")), ("X [bwd] (pA)", ("X", "pA", "bwd")), ("X (mV, avg)", ("X", "mV", "avg")),
        ("X_mV_", ("X", "mV", "")), ("X..mV.", ("X", "mV", "")), ("x_uV_raw", ("x", "uV", "raw")),
        ("X （fF）", ("X", "fF", "")), ("X in millivolts", ("X", "millivolts", "")), ("xVolts", ("x", "Volts", "")),
        ("X (V/sqrt(Hz))", ("X", "V/sqrt(Hz)", "")), ("timeMs", ("time", "Ms", "")), ("x_min", ("x", "", "min")),
        ("ch_A", ("ch_A", "", "")), ("X (left)", ("X", "", "left")), ("X (a.u.)", ("X", "", "")),
    ],
)  # fmt: skip
def test_a_label_has_a_name_a_unit_and_a_tag(label, parts):
    assert labels.parse(label) == parts


READ_RIGHTLY = [
    # Units
    ("# x_unit: mV\n# y_unit: V\ntime,x,y", "{t},{mx},{y}"),
    ("% xUnit = 'mV'; yUnit = 'V'\ntime,x,y", "{t},{mx},{y}"),
    ("# Unit of X: mV\n# Unit of Y: V\ntime,X,Y", "{t},{mx},{y}"),
    ("# x_unit: mOe\n# y_unit: Oe\ntime,x,y", "{t},{mx},{y}"),
    ("X Units,mV\nY Units,V\ntime,X,Y", "{t},{mx},{y}"),
    ("# units: s, mV, V\ntime,X,Y", "{t},{mx},{y}"),
    ("# Units: mV V\ntime,X,Y", "{t},{mx},{y}"),
    ("# units: X=mV, Y=V\ntime,X,Y", "{t},{mx},{y}"),
    ('# {"units": {"X": "mV", "Y": "V"}}\ntime,X,Y', "{t},{mx},{y}"),
    ("# X in mV, Y in V\ntime,X,Y", "{t},{mx},{y}"),
    ("# X: mV\n# Y: V\ntime,X,Y", "{t},{mx},{y}"),
    ("s,mV,V\ntime,X,Y", "{t},{mx},{y}"),
    ("# time X Y\n# s,mV,V", "{t} {mx} {y}"),
    ("time,X (nS) [fwd],Y (uS) [fwd]", "{t},{mx},{y}"),
    ("time,XmV,YV", "{t},{mx},{y}"),
    ('time,"X\n(mV)","Y\n(V)"', "{t},{mx},{y}"),
    ("time,X,X unit,Y,Y unit", "{t},{mx},mV,{y},V"),
    ("time,X,Unit,Y,Unit", "{t},{mx},mV,{y},V"),
    ("time,X,Y,unit", "{t},{x},{y},mV"),
    ("time X Y", "{t} {mx} mV {y} V"),
    ("", "{t},{mx},mV,{y},V"),
    # Headings
    ("# time,aux1,aux2,X,Y", "{t} {a} {b} {x} {y}"),
    ("time;aux1;aux2;X;Y", "{t},{a},{b},{x},{y}"),
    ("# Time (s)\tAux 1\tAux 2\tDemod X\tDemod Y", "{t} {a} {b} {x} {y}"),
    ("Time (s)  Aux 1  Aux 2  Demod X  Demod Y", "{t} {a} {b} {x} {y}"),
    ("# Columns: time aux1 aux2 X Y", "{t}\t{a}\t{b}\t{x}\t{y}"),
    ("# fields = Y, X", "{y},{x}"),
    ("# ['time', 'aux', 'Y', 'X']", "{t} {a} {y} {x}"),
    ("time,aux1,aux2,X,Y", "{k},{t},{a},{b},{x},{y}"),
    ('"aux" "left" "right"', '"{k}" {a} {x} {y}'),
    ("Y,X,note", "{t},{y},{x},ok"),
    ("Y,X,note", "{t},{y},{x},"),
    ("time,Y,X", "{t},{y},{x},ok"),
    ("reference,signal,note", "{t},{y},{x},ok"),
    ("n,Y,X", "{k},{y},{x},ok"),
    ("sweep,left,right", "{t},{x},{y},"),
    ("Timestamp Y X", "{now:%Y-%m-%d %H:%M:%S.%f} {y} {x}"),
    # Choice
    ("time,bias,gate,lockin_Vx,lockin_Vy", "{t},{a},{b},{x},{y}"),
    ("ICu,IIn,VxCu,VyCu", "{a},{b},{x},{y}"),
    ("bias,gate,Ix,Iy", "{a},{b},{x},{y}"),
    ("z_i,z_r", "{y},{x}"),
    ("Zimag,Zreal", "{y},{x}"),
    ("Yout (V),Xout (V)", "{y},{x}"),
    ("Vq,Vi", "{y},{x}"),
    ("Vi,Vq", "{x},{y}"),
    ("X (pm),Y (pm),aux", "{x},{y},{a}"),
    # Columns that are no clock
    ("Temperature (K),X,Y", "{warm},{x},{y}"),
    ("T (K),X,Y", "{warm},{x},{y}"),
    ("T,X,Y", "{warm},{x},{y}"),
    ("Field,X,Y", "{warm},{x},{y}"),
    ("", "{x} {y} {warm}"),
    # Nothing that could change the answer
    ("time,CH1 (x10),CH2 (x10)", "{t},{x},{y}"),
    ("X [div],Y [div]", "{x},{y}"),
    ("X (in-phase),Y (quadrature)", "{x},{y}"),
    ("X (Ch1),Y (Ch2)", "{x},{y}"),
    ("X (fwd),Y (bwd)\nV,V", "{x},{y}"),
    ("time,demod y1,demod x1", "{t},{y},{x}"),
    ("# Run with the new tip", "{x}\t{y}"),
    ("# The Q factor was high", "{x} {y}"),
    ("# Run 7, low temperature", "{x} {y}"),
    ("# the X and Y of a lock-in", "{x} {y}"),
    ("# x_gain: 10\n# y_gain: 10\nVertical Scale,2,5\ntime,x,y", "{t},{x},{y}"),
    ("# Sensitivity: 10 mV\n# Drive (V): 1\nRange,20,uV\n# Unit: SR830\ntime,a,b", "{t},{x},{y}"),
    ("# X, Y in mV\n# XUnits: s\ntime,X,Y", "{t},{x},{y}"),
    ("time,X,Y,range,file", "{t},{x},{y},10 mV,run_{k}"),
    ("time,X,note,Y", '{t},{x},"tip moved,\nand ""again""",{y}'),
    ("time,X,Y,note", '{t},{x},{y},5" disk'),
    ("time,X,Y,note", '{t},{x},{y},"'),
]


@pytest.mark.parametrize(("head", "row"), READ_RIGHTLY)
def test_an_ordinary_file_is_read_rightly_and_quietly(head, row, tmp_path):
    found = detect(saved(tmp_path, head, row), snr=0.5)
    assert (outcome(found), found.warnings) == (expected(), [])


BY_POSITION = {"channel": 1, "quadrature": 2}
ONE_CHANNEL = {"noise_var": 1.0}
#: The lines above the data, a row, what the warning says, and the options that settle it.
GUESSED = [
    ("time,a,b,c", "{t},{x},{y},{a}", "'a' and 'b' were taken by position.*'c'.*--channel", BY_POSITION),
    ("", "{x} {y} {a}", "by position.*'column3'.*--quadrature", BY_POSITION),
    ("bias,gate,R,theta", "{x},{y},{a},{b}", "by position.*'R', 'theta'", BY_POSITION),
    ("in1,in2,X (nm),Y (nm)", "{x},{y},{a},{b}", "may be coordinates.*'in1', 'in2'", BY_POSITION),
    ("X,Y,Z,in1", "{x},{y},{a},{b}", "may be coordinates.*has 'in1':", {"channel": "X"}),
    ("# first comes Y and then X", "{x} {y}", "looks like a heading.*--channel", BY_POSITION),
    ("# Column 1: Y\n# Column 2: X", "{x}\t{y}", "^the line 'Column 1: Y' looks like a heading", BY_POSITION),
    ("signal,reference,other,more", "{x} {y}", "looks like a heading", BY_POSITION),
    ("time,z,a,b", "{t},({a}{b:+}j),{x},{y}", "z holds text that looks like numbers.*--channel", BY_POSITION),
    ("", "({a}, {x}, {y}, {b})", "looks like numbers", BY_POSITION),
    ("# the first is in mV and the second in V\na,b", "{x},{y}", "units V and mV.*--noise-var", ONE_CHANNEL),
    ("# units: mV, V\na,b,aux", "{x},{y},{a}", "units V and mV", ONE_CHANNEL),
    ("X (mJ),Y (J)", "{x},{y}", "units J and mJ", ONE_CHANNEL),
    ("# one in mA, the other in A\na,b", "{x},{y}", "units A and mA", ONE_CHANNEL),
    ("# x_unit: mV\n# y_unit: V", "{x} {y}", "units V and mV", ONE_CHANNEL),
    ("# x_scale: 0.001\n# y_scale: 1\ntime,x,y", "{t},{x},{y}", "'x_scale' may be a scale", ONE_CHANNEL),
    ("time,X (x5),Y", "{t},{x},{y}", "different factors.*--match-gains", ONE_CHANNEL),
    ("time,X,Y*4", "{t},{x},{y}", "different factors", ONE_CHANNEL),
    ("time,X (gain 4),Y (gain 1)", "{t},{x},{y}", "different factors", ONE_CHANNEL),
    ("time,X (10^-3 V),Y (10^-2 V)", "{t},{x},{y}", "different factors", ONE_CHANNEL),
    ("X (/10),Y", "{x},{y}", "different factors", ONE_CHANNEL),
    ("X [div],Y [LSB]", "{x},{y}", r"'X \[div\]' and 'Y \[LSB\]' may have different factors or units", ONE_CHANNEL),
    ("a (%FS),b (FS)", "{x},{y}", "different factors or units", ONE_CHANNEL),
    ("X_div,Y_LSB", "{x},{y}", "different factors or units", ONE_CHANNEL),
    ("X,Y\ndiv,LSB", "{x},{y}", "'X,Y' looks like a heading", BY_POSITION),
    ("Gain,10,1\ntime,x,y", "{t},{x},{y}", "'Gain' may be a scale", ONE_CHANNEL),
    (
        "# time Y X\n# gain: 3\n# tau: 1\n# recorded by me",
        "{t} {x} {y}",
        "'time Y X' looks like a heading",
        BY_POSITION,
    ),
    ("sweep,a,b", "{t},{x},{y},ok", "one name short.*--skip-rows 1", {"skip_rows": 1}),
    (
        "# the clock counts milliseconds\ntime,X,Y",
        "{ms},{x},{y}",
        "mentions milliseconds.*--time-unit",
        {"time_unit": "ms"},
    ),
    ("T,X,Y", "{unevenly_warm},{x},{y}", "not named as a time.*--time-unit", None),
    ("T,X,Y", "{evenly_warm},{x},{y}", "may be a temperature.*--rate", {"time_unit": "s"}),
    (",a,b", "day 1 {now:%H:%M:%S.%f},{x},{y}", "no known format", None),
]


@pytest.mark.parametrize(("head", "row", "said", "settling"), GUESSED)
def test_a_guess_is_said_until_an_option_settles_it(head, row, said, settling, tmp_path):
    path = saved(tmp_path, head, row)
    assert re.search(said, " ".join(detect(path, snr=0.5).warnings))
    if settling:
        assert not detect(path, snr=0.5, **settling).warnings


def test_a_unit_that_is_missing_does_not_matter_to_matched_gains(tmp_path):
    path = saved(tmp_path, "X (mV),Y", "{x},{y}")
    for match_gains in (False, True):
        found = detect(path, snr=0.5, test="balanced", flip_prob=0.1, match_gains=match_gains)
        assert ("no named unit" in " ".join(found.warnings)) != match_gains


def test_a_unit_that_was_passed_over_matters_beside_a_control(tmp_path):
    path = saved(tmp_path, "# x_gain: 5\n# y_gain: 1\ntime,x,y", "{t},{x},{y}")
    control = write(tmp_path, "npz", {"x": OTHER})
    assert "may be a scale" in " ".join(detect(path, snr=0.5, control=control).warnings)


@pytest.mark.parametrize(
    ("own", "other", "said"),
    [
        ("X [div]", "X [LSB]", "different factors or units"), ("X", "X (x10)", "different factors"),
        ("X", "X (mV)", "no named unit"), ("X (mV)", "X", "no named unit"), ("X [div]", "X [div]", ""),
    ],
)  # fmt: skip
def test_a_control_is_held_to_the_rules_of_a_second_channel(own, other, said, tmp_path):
    path = write(tmp_path, "npz", {own: X})
    options = {"snr": 0.5, "control": write(tmp_path, "npz", {other: Y}, name="control")}
    warnings = detect(path, **options).warnings
    assert len(warnings) == bool(said) and said in "".join(warnings)
    assert "unit" not in "".join(detect(path, **options, test="balanced", flip_prob=0.1, match_gains=True).warnings)


def test_an_unknown_unit_that_changes_from_file_to_file_is_said(tmp_path):
    options = {"snr": 0.01, "noise_var": 1.0, "state": tmp_path / "s.json"}
    assert not detect(write(tmp_path, "npz", {"X [div]": Y}), **options).warnings
    assert "'X [div]' and 'X [LSB]'" in detect(write(tmp_path, "npz", {"X [LSB]": OTHER}), **options).warnings[0]


@pytest.mark.parametrize("of_y", [0.5, 1.0])
def test_attributes_about_units_that_were_not_understood_must_agree(of_y, tmp_path):
    with h5py.File(path := write(tmp_path, "h5", {"x": X, "y": Y}), "a") as file:
        file["x"].attrs["unitSI"] = 0.5
        file["y"].attrs["unitSI"] = of_y
    assert ("'x [0.5]' and 'y [1.0]'" in "".join(detect(path, snr=0.5).warnings)) == (of_y != 0.5)


def test_rows_that_hold_no_plain_number_are_quoted(tmp_path):
    with pytest.raises(ValueError, match=r"a line such as '\(.*\)' holds text"):
        info(saved(tmp_path, "", "({x}, {y})"))


def test_a_part_that_is_text_is_not_replaced_by_another_channel(tmp_path):
    with pytest.raises(ValueError, match=r"X holds text that looks like numbers, such as '.* V'"):
        detect(saved(tmp_path, "time,X,Y", "{t},{x} V,{y}"), snr=0.5, noise_var=1.0)


@pytest.mark.parametrize(("suffix", "row"), [("csv", 1), ("csv", N - 1), ("parquet", 1), ("parquet", N - 1)])
def test_a_unit_that_changes_is_said_wherever_it_does(suffix, row, tmp_path):
    columns = {"x": X, "y": Y, "y unit": np.where(np.arange(N) == row, "mV", "V")}
    path = write(tmp_path, suffix, columns, {"x": "V"})
    assert "the unit in the column 'y unit'" in " ".join(detect(path, snr=0.5).warnings)
    assert "the unit in" not in " ".join(detect(path, snr=0.5, noise_var=1.0).warnings)


def test_the_first_of_several_signals_is_a_guess_at_the_other_stages(tmp_path):
    options = {"snr": 0.5, "stage": "frequency", "t_skip": 0.04}
    assert "by position" in detect(saved(tmp_path, "time,a,b", "{t},{x},{y}"), **options).warnings[0]
    assert not detect(saved(tmp_path, "time,df,b", "{t},{x},{y}"), **options).warnings


@pytest.mark.parametrize(
    ("head", "row"),
    [
        ("# time_unit: ms\ntime,X,Y", "{ms},{x},{y}"),
        ("T,X,Y", "{t},{x},{y}"),
        ("# time in ms\ntime,X,Y", "{ms},{x},{y}"),
        ("# dt: 10\n# dt_unit: ms\nX,Y", "{x},{y}"),
        ("# sample rate = 0.1, sample rate unit = kHz\nX,Y", "{x},{y}"),
        ("time,time unit,X,Y", "{ms},ms,{x},{y}"),
    ],
)
def test_the_unit_of_time_may_stand_apart(head, row, tmp_path):
    assert info(saved(tmp_path, head, row)).rate == 100


@pytest.mark.parametrize(
    ("head", "row"),
    [
        ("date,time,x,y", "2024-03-05 12:00:00,{t},{x},{y}"),
        ("time,elapsed,x,y", "{now:%Y-%m-%d %H:%M:%S},{t},{x},{y}"),
        ("started,index,x,y", "12:00:00,{k},{x},{y}"),
        ("sample time,t,x,y", "0.003,{t},{x},{y}"),
        ("Temperature,time,x,y", "{warm},{t},{x},{y}"),
        (",X,Y", "0 days {now:00:%M:%S.%f},{x},{y}"),
        ("elapsed;X;Y", "2 days, {elapsed};{x};{y}"),
        ("ticks,X,Y", "{ms},{x},{y}"),
    ],
)
def test_a_lost_row_is_seen_by_the_column_that_advances(head, row, tmp_path):
    assert not detect(saved(tmp_path, head, row), snr=0.5).warnings
    with pytest.raises(ValueError, match="gap at line 152"):
        detect(saved(tmp_path, head, row, lost=[150]), snr=0.5)


def test_a_time_under_an_unknown_name_only_warns_until_it_is_given_a_unit(tmp_path):
    path = saved(tmp_path, "Tid,X,Y", "{t},{x},{y}", lost=[150])
    assert "--time-unit" in detect(path, snr=0.5).warnings[0]
    with pytest.raises(ValueError, match="gap at line 152"):
        detect(path, snr=0.5, time_unit="s")


def test_coarse_dates_still_place_a_file_whose_finer_clock_starts_anew(tmp_path):
    def part(rows, start):
        dates = [f"{NOON + dt.timedelta(seconds=start + t):%Y-%m-%d %H:%M:%S}" for t in TIME[:200]]
        return write(tmp_path, "csv", {"date": dates, "time": TIME[:200], "x": X[rows], "y": Y[rows]})

    options = {"snr": 0.01, "state": tmp_path / "s.json"}
    detect(part(slice(200), 0), **options)
    assert "go back 62 s" in detect(part(slice(200, N), -60), **options).warnings[0]


@pytest.mark.parametrize("block", [1 << 20, 61])
def test_lines_keep_their_numbers_after_a_note_of_several(block, tmp_path, monkeypatch):
    monkeypatch.setattr("oscar_tool.readers.containers.BLOCK", block)
    monkeypatch.setattr("oscar_tool.readers.containers.io.DEFAULT_BUFFER_SIZE", 8)
    with pytest.raises(ValueError, match="gap at line 452"):
        info(saved(tmp_path, "time,X,Y,note", '{t},{x},{y},"one\ntwo\nthree"', lost=[150]))


@pytest.mark.parametrize("start", ["", LVM_HEAD], ids=["text", "lvm"])
@pytest.mark.parametrize(("line", "count"), [("# " + "word " * 400, 100), ("", 30_000)], ids=["long", "blank"])
def test_a_preamble_past_a_limit_is_refused(start, line, count, tmp_path, monkeypatch):
    monkeypatch.setattr(text, "MAX_PREAMBLE_BYTES", 50_000)
    (path := tmp_path / "a.gz").write_bytes(gzip.compress(f"{start}{(line + chr(10)) * count}1.5\t2.5\n".encode()))
    with pytest.raises(ValueError, match=r"limit of (50,000 bytes|20,000 lines).*--skip-rows"):
        info(path)


def test_the_limit_on_the_preambles_bytes_is_exact_and_skipped_lines_do_not_count(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "MAX_PREAMBLE_BYTES", 10_004)
    head = ("#" * 99 + "\n") * 100 + "X,Y"
    assert info(saved(tmp_path, head, "{x},{y}")).channels[0].n == N
    with pytest.raises(ValueError, match="limit of 10,004 bytes"):
        info(path := saved(tmp_path, "#" + head, "{x},{y}"))
    assert info(path, skip_rows=1).channels[0].n == N


def test_the_preamble_is_not_searched_again_for_each_channel(tmp_path, monkeypatch):
    searches = []
    monkeypatch.setattr(timing, "units_elsewhere", lambda table: searches.append(table) or ({}, []))
    assert len(info(saved(tmp_path, "time,X,Y,aux", "{t},{x},{y},{a}")).channels) == 3
    assert len(searches) == 1


def test_the_work_on_a_preamble_is_linear(tmp_path, monkeypatch):
    looked_at, find_layout = [], text.find_layout
    monkeypatch.setattr("oscar_tool.readers.containers.BLOCK", 4096)
    monkeypatch.setattr(
        text, "find_layout", lambda lines, *rest: looked_at.append(len(lines)) or find_layout(lines, *rest)
    )
    info(saved(tmp_path, ("# " + "word " * 20 + "\n") * 2000 + "X,Y", "{x},{y}"))
    assert sum(looked_at) < 3 * (2000 + N)


@pytest.mark.parametrize(
    ("unit", "to", "factor"),
    [
        ("V⁹⁹⁹⁹⁹⁹⁹⁹⁹", "mV", None), ("km⁹^9", "m", None), ("V^0", "V", None), ("V*½", "V", None), ("nan", "V", None),
        ("radians/s", "Hz", None), ("rad s^-1", "Hz", None), ("Hz", "rad s-1", None), ("deg/s", "Hz", None),
        ("rpm", "Hz", None), ("counts", "deg", None), ("percent", "rad", None), ("dB", "dBm", None),
        ("mrad s-1", "rad/s", 1e-3), ("s⁻¹", "kHz", 1e-3), ("mV²", "V^2", 1e-6), ("rad", "deg", 57.295779513082),
        ("milli volts", "V", 1e-3), ("kOhm", "Ω", 1e3),
    ],
)  # fmt: skip
def test_any_text_gives_a_right_factor_or_none(unit, to, factor):
    assert units.factor(unit, to) == factor


@pytest.mark.parametrize(
    ("date", "hour_in_utc"),
    [
        ("12:00:00 UTC+2", 10), ("12:00 GMT-03:30", 15.5), ("12:00:00 +02:00", 10), ("12:00:00 UTC", 12), ("UTC+2", -2),
        ("12:00:00", 12), ("12:00 GMT", 12), ("12:00Z", 12), ("12:00:00 CET", 11), ("12:00 PDT", 19), ("CEST", -2),
    ],
)  # fmt: skip
def test_a_zone_ahead_of_utc_makes_the_epoch_earlier(date, hour_in_utc):
    assert units.epoch(f"s since 1970-01-01 {date}") == 3600 * hour_in_utc
