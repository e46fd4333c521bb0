"""Which channels, units and rate count: the same rules in every format."""

import h5py
import numpy as np
import pytest
from nptdms import ChannelObject, GroupObject, TdmsWriter
from scipy.io import savemat
from writers import MORE, OTHER, TIME, WRITERS, N, X, Y, expected, outcome, write

from oscar_lib import SPRT, Energy
from oscar_tool import detect, info
from oscar_tool.readers import units

every_format = pytest.mark.parametrize("suffix", [suffix for suffix in WRITERS if suffix not in ("csv.gz", "zip")])
R, THETA = np.hypot(X, Y), np.degrees(np.arctan2(Y, X))
LAYOUTS = {
    "polar first": {"R": R, "theta": THETA, "X": X, "Y": Y},
    "y first": {"y": Y, "x": X, "time": TIME},
    "monitors first": {"aux1": OTHER, "Temperature": MORE, "ch1": X, "ch2": Y},
    "counter first": {"chunk": np.arange(N) // 250, "sig": X, "sig2": Y},
    "flag first": {"armed": 1.0 * (OTHER > 0), "b": X, "c": Y},
    "names with more to them": {"drive": OTHER, "LockinQuadrature": Y, "LockinInPhase": X},
    "another demodulator's x": {"x0": OTHER, "x1": X, "y1": Y},
    "x as the axis": {"x": TIME, "y1": X, "y2": Y},
    "left and right": {"L": X, "R": Y},
    "scan positions": {"pos_x": OTHER, "pos_y": MORE, "reference": Y, "signal": X},
}


@every_format
@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_pair_is_found_wherever_it_stands(layout, suffix, tmp_path):
    path = write(tmp_path, suffix, LAYOUTS[layout])
    found = detect(path, snr=0.5)
    assert outcome(found) == expected() and not found.warnings
    assert info(path).chosen == found.channels


DOUBTS = {
    "two pairs": ({"X1": X, "X2": OTHER, "Y1": Y, "Y2": MORE}, r"X1' and '.*Y1'; '.*X2' and '.*Y2'"),
    "two in-phase channels": ({"demod1_x": X, "demod2_x": OTHER}, "same part"),
    "polar only": ({"R": R, "theta": THETA}, "magnitude and an angle"),
    "x and r": ({"X": X, "R": R}, "needs a quadrature channel"),
}


@every_format
@pytest.mark.parametrize("doubt", DOUBTS)
def test_a_doubt_is_asked_with_its_candidates(doubt, suffix, tmp_path):
    path = write(tmp_path, suffix, DOUBTS[doubt][0])
    with pytest.raises(ValueError, match=DOUBTS[doubt][1] + ".*--channel and --quadrature") as asked:
        detect(path, snr=0.5)
    assert info(path).question == str(asked.value)


@pytest.mark.parametrize("suffix", ["h5", "tdms", "npz"])
def test_a_pair_comes_from_one_group(suffix, tmp_path):
    path = write(tmp_path, suffix, {"run1/i": OTHER, "run2/i": X, "run1/q": MORE, "run2/q": Y})
    with pytest.raises(ValueError, match="'run1/i' and 'run1/q'; 'run2/i' and 'run2/q'"):
        detect(path, snr=0.5)
    assert outcome(detect(path, snr=0.5, channel="run2/i")) == expected()
    assert outcome(detect(path, snr=0.5, quadrature="run2/q")) == expected()
    with pytest.raises(ValueError, match="unclear which"):
        detect(write(tmp_path, suffix, {"run1/v": X, "run2/v": Y}), snr=0.5)
    assert outcome(detect(write(tmp_path, suffix, {"ch1/v": X, "ch2/v": Y}), snr=0.5)) == expected()


@every_format
def test_the_frequency_stage_takes_the_frequency(suffix, tmp_path):
    path = write(tmp_path, suffix, {"amplitude": OTHER, "monitor": MORE, "df": X}, rate=100)
    assert detect(path, snr=0.5, stage="frequency", t_skip=0.04).channels[0].endswith("df")


@every_format
@pytest.mark.parametrize(("unit", "size"), [("Volts", 1e-3), ("uV", 1e3)])
def test_units_are_converted_to_the_in_phase_channels(unit, size, suffix, tmp_path):
    path = write(tmp_path, suffix, {"x": X, "y": Y * size}, {"x": "mV", "y": unit})
    found = detect(path, snr=0.5)
    assert outcome(found) == expected() and found.unit == "mV" and not found.warnings
    known = detect(path, snr=0.5, noise_var=1.0)  # in mV², as it always was
    assert known.llr == SPRT(Energy(0.5)).run(X).llr and not known.warnings
    assert [c.unit for c in info(path).channels] == ["mV", unit]


def test_units_that_do_not_match_are_not_passed_over(tmp_path):
    path = write(tmp_path, "csv", {"a": X, "b": Y}, {"a": "V", "b": "nA"})
    with pytest.raises(ValueError, match="cannot be converted"):
        detect(path, snr=0.5)
    assert "compared as they are" in detect(path, snr=0.5, quadrature="b").warnings[0]
    assert "no named unit" in detect(write(tmp_path, "csv", {"a": X, "b": Y}, {"a": "mV"}), snr=0.5).warnings[0]
    assert outcome(detect(write(tmp_path, "csv", {"x_mV": X, "y_V": Y / 1000}), snr=0.5)) == expected()


def test_a_later_file_is_converted_to_the_runs_unit(tmp_path):
    for part, unit, size in ((slice(200), "mV", 1), (slice(200, None), "V", 1e-3)):
        path = write(tmp_path, "h5", {"x": X[part] * size, "y": Y[part] * size}, {"x": unit, "y": unit})
        found = detect(path, snr=0.01, state=tmp_path / "s.json")
    assert outcome(found) == expected(snr=0.01) and found.n == N


@pytest.mark.parametrize(
    ("unit", "to", "factor"),
    [
        ("mVrms", "Vrms", 1e-3), ("µV", "mv", 1e-3), ("VOLT", "mV", 1e3), ("kHz", "HZ", 1e3), ("mHz", "MHz", 1e-9),
        ("Vpp", "Vrms", None), ("rad/s", "Hz", None), ("degC", "K", None), ("dBm", "mW", None), ("counts", "V", None),
        ("9**9**9**9", "V", None), ("m/", "V", None), ("LSB", "lsb", 1),
    ],
)  # fmt: skip
def test_factors(unit, to, factor):
    assert units.factor(unit, to) == factor


def test_the_common_units_of_time_are_pints():
    known = {unit: size for unit in units.SECONDS if (size := units.factor(unit, "s"))}
    assert len(known) > 25 and known.items() <= units.SECONDS.items()


@every_format
@pytest.mark.parametrize(("unit", "size"), [("ms", 1e3), ("min", 1 / 60), ("microseconds since 2024-01-01", 1e6)])
def test_a_time_column_has_its_unit(unit, size, suffix, tmp_path):
    found = detect(write(tmp_path, suffix, {"time": TIME * size, "x": X, "y": Y}, {"time": unit}), snr=0.5)
    assert found.rate == pytest.approx(100, rel=1e-9) and "time column" in found.rate_source


@every_format
def test_a_declared_rate_says_where_it_is_from(suffix, tmp_path):
    found = detect(write(tmp_path, suffix, {"x": X, "y": Y}, rate=250), snr=0.5)
    assert found.rate == 250 and found.rate_source in str(found)
    assert any(key in found.rate_source for key in ("rate'", "'fs'", "'Delta_X'", "'wf_increment'"))


K = np.arange(N)


@pytest.mark.parametrize("suffix", ["csv", "h5"])
@pytest.mark.parametrize(
    ("name", "stamps", "rate", "unit"),
    [
        ("timestamp", 2 * 10**12 + 600_000 * K, None, None),
        ("time", 17 * 10**11 + 10 * K, None, "ms"),
        ("time", 2 * 10**9 + 600_000 * K, None, None),
        ("time", 45_000 + K / 8_640_000, None, "day"),
        ("time", 45_000 + TIME, 100, None),
        ("time", 17 * 10**8 + K, 1, None),
        ("unix_time", 17 * 10**11 + 10 * K, 100, None),
        ("time_ns", 17 * 10**17 + 123 + 200 * K, 5e6, None),
        ("MJD", (60_000 + K / 86_400).round(8), 1, None),
    ],
)
def test_the_size_of_stamps_alone_never_gives_their_unit(name, stamps, rate, unit, suffix, tmp_path):
    path = write(tmp_path, suffix, {name: stamps, "x": X, "y": Y})
    assert info(path).rate == rate
    if not rate:
        with pytest.raises(ValueError, match="--rate or --time-unit"):
            detect(path, snr=0.5, stage="frequency", t_skip=0.04)
    if unit:
        assert info(path, time_unit=unit).rate == pytest.approx(100, rel=1e-5)


def test_the_nearest_rate_counts(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.update({"a/own": X, "a/plain": Y, "b/v": X, "b/settings/fs": 40, "c/v": X, "d/v": X, "d/time": TIME})
        file.attrs["Sample Rate"], file["a"].attrs["fs"], file["a/own"].attrs["dt"] = 10, 20, 1 / 30
    summary = info(path)
    assert {c.name: round(c.rate) for c in summary.channels} == {
        "a/own": 30, "a/plain": 20, "b/v": 40, "c/v": 10, "d/v": 100,
    }  # fmt: skip
    assert len(summary.warnings) == 1 and "10 Hz but the time stamps 100 Hz" in summary.warnings[0]


def test_tdms_rates(tmp_path):
    noon = np.datetime64("2024-03-05T12:00:00")
    waveforms = {
        "own": {"wf_increment": 0.5},
        "in ms": {"wf_increment": 0.5, "wf_xunit_string": "ms"},
        "slow": {"wf_increment": 1.0, "wf_start_time": noon},
        "plain array": {"wf_increment": 1.0},
    }
    with TdmsWriter(path := tmp_path / "a.tdms") as writer:
        writer.write_segment([GroupObject("g", {"Sample Rate": 50_000.0}), ChannelObject("cryostat", "Time", TIME)])
        writer.write_segment([ChannelObject("g", name, X, known) for name, known in waveforms.items()])
        writer.write_segment([ChannelObject("cryostat", "K", X), ChannelObject("h", "untimed", X)])
    rates = {c.name: c.rate for c in info(path).channels}
    assert rates == {"own": 2, "in ms": 2000, "slow": 1, "plain array": 50_000, "K": 100, "untimed": None}
    with pytest.raises(ValueError, match="different sample rates"):
        detect(path, snr=0.5, channel="own", quadrature="slow")


@pytest.mark.parametrize(
    "settings", [{"dt": 10, "dt_unit": "ms"}, {"XInc": 10, "XUnits": "ms"}, {"fs": 0.1, "fs_units": "kHz"}]
)
def test_the_unit_of_a_rate_may_be_a_setting_of_its_own(settings, tmp_path):
    savemat(tmp_path / "a.mat", {"a": X, "b": Y} | settings)
    assert info(tmp_path / "a.mat").rate == 100


def test_two_rates_equally_near_count_as_none(tmp_path):
    savemat(path := tmp_path / "a.mat", {"x": X, "y": Y, "fs": 100, "dt": 0.5})
    assert info(path).rate is None and "two sample rates" in info(path).warnings[0]
    assert not detect(path, snr=0.5, rate=100).warnings


def test_each_channel_has_the_time_column_before_it(tmp_path):
    path = write(tmp_path, "csv", {"time": TIME, "a": X, "time.1": 2 * TIME, "b": Y})
    assert [c.rate for c in info(path).channels] == [100, 50]


@pytest.mark.parametrize(
    ("suffix", "kinds"), [("csv", ["X", "Y"]), ("parquet", ["X", "Y"]), ("csv", [3, 4]), ("npz", [3, 4])]
)
@pytest.mark.parametrize("options", [{}, {"noise_var": 1.0}, {"channel": "value", "noise_var": 1.0}])
def test_long_form_is_refused(suffix, kinds, options, tmp_path):
    columns = {"time": np.repeat(TIME, 2), "which": np.tile(kinds, N), "value": np.c_[X, Y].ravel()}
    with pytest.raises(ValueError, match="long form"):
        detect(write(tmp_path, suffix, columns), snr=0.5, **options)


@pytest.mark.parametrize("labels", [("", ""), ("x,", "y,")])
def test_text_with_its_channels_in_rows_is_refused(labels, tmp_path):
    lines = (label + ",".join(map(str, row)) + "\n" for label, row in zip(labels, (X, Y), strict=True))
    (tmp_path / "a.csv").write_text("".join(lines))
    with pytest.raises(ValueError, match="may lie in rows"):
        detect(tmp_path / "a.csv", snr=0.5)


def test_channels_stacked_in_one_column_are_refused(tmp_path):
    path = write(tmp_path, "csv", {"channel": np.repeat([1, 2], N), "value": np.r_[X, Y]})
    with pytest.raises(ValueError, match="long form"):
        detect(path, snr=0.5, noise_var=1.0)


@pytest.mark.parametrize(
    "head",
    ["Vertical Units,CH1:mV,CH2:V\ntime,a,b", "time,a,b\nclock,mV,V", "Sample Interval,0.01,0.01\nn,a,b\nNo.,mV,V"],
)
def test_units_in_the_header_of_a_text_file(head, tmp_path):
    np.savetxt(tmp_path / "a.csv", np.c_[TIME, X, Y / 1000], delimiter=",", header=head, comments="")
    assert outcome(detect(tmp_path / "a.csv", snr=0.5)) == expected()


def test_an_interval_for_each_column_of_a_text_file(tmp_path):
    np.savetxt(tmp_path / "a.csv", np.c_[X, Y], delimiter=",", header="Sample Interval,0.01,0.02\na,b", comments="")
    assert [c.rate for c in info(tmp_path / "a.csv").channels] == [100, 50]


def test_a_dataset_with_two_names_is_one_channel(tmp_path):
    with h5py.File(path := write(tmp_path, "h5", {"a/x": X, "a/y": Y}), "a") as file:
        file["b/x"], file["b/y"] = file["a/x"], file["a/y"]
    assert detect(path, snr=0.5).channels == ["a/x", "a/y"]


@every_format
@pytest.mark.parametrize(
    ("x", "y"), [("Xout", "Yout"), ("sigxraw", "sigyraw"), ("Zre", "Zim"), ("z_r", "z_i"), ("Idata", "Qdata")]
)
def test_names_decide_before_positions(x, y, suffix, tmp_path):
    found = detect(write(tmp_path, suffix, {"Ampl": OTHER, "Bias": MORE, y: Y, x: X}), snr=0.5)
    assert (outcome(found), found.warnings) == (expected(), [])


@pytest.mark.parametrize(("x", "y", "other"), [("X", "Y", "err"), ("Xout", "Yout", "pos"), ("a", "b", "pos")])
def test_a_pair_of_letters_yields_to_a_pair_of_words_and_may_be_a_position(x, y, other, tmp_path):
    path = write(tmp_path, "csv", {f"X{other}": OTHER, f"Y{other}": MORE, x: X, y: Y})
    assert info(path).chosen == [x, y]
