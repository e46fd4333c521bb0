"""States that releases wrote for the first half of each case here: 0.1.0 in tests/data/states_v1.json, and 0.2.0 in
tests/data/states_v2_readers.json."""

import datetime as dt
import json

import h5py
import numpy as np
import pytest
from helpers import ROOT
from writers import NOON, write

from oscar_lib import SPRT, Fisher
from oscar_tool import detect

K = np.arange(40)
A, B, C = ((K * K * factor % 1009) - 504 for factor in (37, 101, 211))  # no random generator: it could change
DATES = np.array([f"{NOON + dt.timedelta(seconds=k):%d/%m/%Y %H:%M:%S}" for k in range(40)])
BASEBAND, STRICT = {"snr": 0.01}, {"snr": 0.01, "stage": "frequency", "t_skip": 2}
#: The format, the columns, their units or (for HDF5) scales, and the options.
CASES = {
    "plain": ("csv", {"time": K / 10, "x": A, "y": B}, {}, BASEBAND),
    "ambiguous dates": ("csv", {"time": DATES, "f": A}, {}, STRICT),
    "milliseconds since 1970": ("csv", {"timestamp": 17 * 10**11 + 1000 * K, "f": A}, {}, STRICT),
    "two groups": ("npz", {"a/i": A, "a/q": B, "b/i": C, "b/q": A}, {}, BASEBAND),
    "one scale": ("h5", {"x": A, "y": B}, {"x": 0.5, "y": 0.5}, BASEBAND),
    "two scales": ("h5", {"x": A, "y": B}, {"x": 0.5, "y": 2.0}, BASEBAND),
    "two units": ("csv", {"x": A, "y": B}, {"x": "mV", "y": "V"}, BASEBAND),
    "polar first": ("csv", {"R": C, "theta": -C, "X": A, "Y": B}, {}, BASEBAND),
    "time in ms": ("tdms", {"time": 10.0 * K, "x": A, "y": B}, {"time": "ms"}, BASEBAND),
    "series": ("csv", {"0": A + 0.5}, {}, {"snr": 0.01, "noise_var": 9e4}),
}


def file(folder, name, rows):
    suffix, columns, about, _ = CASES[name]
    path = write(folder, suffix, {key: values[rows] for key, values in columns.items()}, suffix != "h5" and about)
    if suffix == "h5":
        with h5py.File(path, "a") as h5:
            for key, scale in about.items():
                h5[key].attrs["scale_factor"] = scale
    return path


def go_on(folder, name, rows=slice(20, 40)):
    if not (state := folder / "s.json").exists():
        state.write_text(json.dumps(json.loads((ROOT / "tests/data/states_v1.json").read_text())[name]))
    return detect(file(folder, name, rows), state=state, **CASES[name][3])


@pytest.mark.parametrize("name", ["plain", "two groups", "one scale"])
@pytest.mark.parametrize("grown", [False, True])
def test_a_run_that_was_read_rightly_goes_on(name, grown, tmp_path):
    go_on(tmp_path, name, slice(0 if grown else 20, 30))
    found = go_on(tmp_path, name, slice(30, 40))
    assert (found.n, found.llr) == (40, SPRT(Fisher(0.01)).run(A, B).llr)


@pytest.mark.parametrize("name", ["ambiguous dates", "milliseconds since 1970"])
def test_its_clock_is_still_followed(name, tmp_path):
    for start, cause in ((22, "gap"), (15, "overlap")):
        with pytest.raises(ValueError, match=cause):
            go_on(tmp_path, name, slice(start, 40))
    found = go_on(tmp_path, name)
    assert (found.n, found.llr) == (9, pytest.approx(0.013145044187716039, rel=1e-9))  # as version 0.1.0 went on


@pytest.mark.parametrize("name", ["two scales", "two units", "polar first", "time in ms", "series"])
def test_a_run_that_was_misread_says_so(name, tmp_path):
    with pytest.raises(ValueError, match=r"version 0\.1\.0, which may have misread"):
        go_on(tmp_path, name)
    assert json.loads((tmp_path / "s.json").read_text())["format_version"] == 1


#: The lines above the data, a row, the options, and whether version 0.2.0 read it rightly.
TEXTS = {
    "units in names": ("x (mV),y (uV)", "{a},{b}000", {}, True),
    "heading not seen": ("# time,x,y", "{k} {a} {b}", {}, True),
    "one unit in a comment": ("# x_unit: mV\n# y_unit: mV\nx,y", "{a},{b}", {}, True),
    "two units in comments": ("# x_unit: mV\n# y_unit: uV\nx,y", "{a},{b}000", {}, False),
    "one unit spelt out": ("x_mV,y_microvolts", "{a},{b}000", {}, False),
    "a pair not seen": ("bias,gate,lockin_Vx,lockin_Vy", "{b},{c},{a},{b}", {}, False),
    "shifted names": ("x,y,note", "{k}.5,{a},{b},ok", {"channel": "y", "noise_var": 9e4}, False),
    "unit of time in a comment": ("# time_unit: ms\ntime,x,y", "{k},{a},{b}", {}, False),
}


def text_file(folder, name, rows):
    head, row, *_ = TEXTS[name]
    (folder / "a.txt").write_text(
        head + "\n" + "".join(row.format(k=k, a=A[k], b=B[k], c=C[k]) + "\n" for k in K[rows])
    )
    return folder / "a.txt"


@pytest.mark.parametrize("name", TEXTS)
def test_a_run_of_version_0_2_0_goes_on_unless_it_was_misread(name, tmp_path):
    *_, options, read_rightly = TEXTS[name]
    stored = json.loads((ROOT / "tests/data/states_v2_readers.json").read_text())[name]
    (state := tmp_path / "s.json").write_text(json.dumps(stored))
    if read_rightly:
        found = detect(text_file(tmp_path, name, slice(20, 40)), snr=0.01, state=state, **options)
        assert (found.n, found.llr) == (40, pytest.approx(SPRT(Fisher(0.01)).run(A, B).llr, rel=1e-12))
    else:
        with pytest.raises(ValueError, match=r"version 0\.2\.0, which may have misread"):
            detect(text_file(tmp_path, name, slice(20, 40)), snr=0.01, state=state, **options)
