"""What each format's own specification says, and what is left out of it."""

import bz2
import gzip
import lzma
import os
import pickle
import struct
import subprocess
import sys
import wave
import zipfile

import h5py
import numpy as np
import pytest
from nptdms import ChannelObject, TdmsWriter
from scipy.io import netcdf_file, savemat, wavfile
from writers import LVM_HEAD, OTHER, WRITERS, N, X, Y, csv_text, expected, lvm_segment, outcome, write

from oscar_tool import detect, info
from oscar_tool.readers.lines import Pipe
from oscar_tool.readers.recording import Reading

PAIR = {"x": X, "y": Y}
COUNTS = {"x": np.round(X * 1000).astype("i2"), "y": np.round((Y - 3) * 500).astype("i2")}
UNPACKED = COUNTS["x"] * 0.001, COUNTS["y"] * 0.002 + 3


def samples(path, *names):
    with Reading().open(path) as recording:
        wanted = [recording.find(name) for name in names] or recording.channels
        return np.hstack([np.array(block) for block in recording.read(wanted)])


def with_attributes(path, columns, attributes):
    if path.suffix == ".nc":
        with netcdf_file(path, "w") as file:
            file.createDimension("n", None)
            for name, values in columns.items():
                variable = file.createVariable(name, values.dtype, ("n",))
                variable[:] = values
                for key, value in attributes.get(name, {}).items():
                    setattr(variable, key, np.asarray(value))
        return path
    with h5py.File(path, "w") as file:
        file.update(columns)
        for name, pairs in attributes.items():
            file[name].attrs.update(pairs)
    return path


@pytest.mark.parametrize("name", ["a.nc", "a.h5"])
def test_cf_packing(name, tmp_path):
    cf = {"x": {"scale_factor": 0.001}, "y": {"scale_factor": 0.002, "add_offset": 3.0}}
    assert np.array_equal(samples(with_attributes(tmp_path / name, COUNTS, cf)), UNPACKED)
    for absent in (
        {"_FillValue": COUNTS["x"][7]},
        {"missing_value": COUNTS["x"][7]},
        {"valid_range": np.int16([-9000, 100])},
    ):
        with pytest.raises(ValueError, match="'x' has no number"):
            detect(with_attributes(tmp_path / name, COUNTS, {"x": absent}), snr=0.5)


@pytest.mark.parametrize("suffix", ["h5", "mat"])
def test_an_oscilloscopes_counts(suffix, tmp_path):
    scales = {"Channel_1": {"XInc": 0.01, "YInc": 0.001}, "Channel_2": {"XInc": 0.01, "YInc": 0.002, "YOrg": 3.0}}
    path, data = tmp_path / f"a.{suffix}", dict(zip(scales, COUNTS.values(), strict=True))
    if suffix == "h5":
        with_attributes(path, {f"{name}/Data": values for name, values in data.items()}, scales)
    else:
        savemat(path, {name: {"Data": values} | scales[name] for name, values in data.items()})
    found = detect(path, snr=0.5)
    assert outcome(found) == expected(*UNPACKED) and found.rate == 100


def test_an_unknown_scale_is_named(tmp_path):
    path = with_attributes(tmp_path / "a.h5", COUNTS, {"x": {"vertical_gain": 0.001}})
    assert "raw counts" in detect(path, snr=0.5).warnings[0]


def test_hdf5_names_what_it_leaves_out(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.update(PAIR | {"far": h5py.ExternalLink("b.h5", "/v"), "cube": np.ones((3, 3, 30)), "flags": X > 0})
        file.create_dataset("never", (10**13,), "f8", chunks=(1000,))
        file.create_dataset("hardly", (10**13,), "f8", chunks=(1000,))[:N] = OTHER
        file["who"] = np.uint32([[3707764736, 2, 1, 1, 1, 1]])
        file["who"].attrs.update(MATLAB_class=np.bytes_("string"), MATLAB_object_decode=3)
    summary = info(path)
    assert [c.name for c in summary.channels] == ["x", "y"]
    assert set(summary.left_out) == {"far", "cube", "flags", "never", "hardly", "who"}
    assert {warning.split()[0] for warning in summary.warnings} == {"far", "cube", "never", "hardly"}
    with pytest.raises(ValueError, match="never written"):
        detect(path, snr=0.5, channel="never")


def test_other_channels_do_not_stand_in_for_a_pair_that_was_left_out(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.update({"a": X, "b": Y, "x": h5py.ExternalLink("b.h5", "/x")})
    with pytest.raises(ValueError, match="x is a link to the other file"):
        detect(path, snr=0.5)
    with h5py.File(path, "w") as file:
        file.update({"raw/a": Y, "raw/b": X, "x": h5py.SoftLink("/raw/b"), "y": h5py.SoftLink("/raw/a")})
    assert outcome(detect(path, snr=0.5)) == expected()


def test_an_hdf5_file_that_is_still_being_written(tmp_path):
    code = "import h5py, sys; f = h5py.File(sys.argv[1], 'w', libver='latest'); f.flush(); print(flush=True); input()"
    command = [sys.executable, "-c", code, tmp_path / "a.h5"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        writer.stdout.readline()
        with pytest.raises(ValueError, match="still open") as refusal:
            info(tmp_path / "a.h5")
        writer.communicate(b"\n")
    assert "damaged" not in str(refusal.value)


def test_a_pipe_says_when_it_is_about_to_wait_and_not_while_bytes_are_ready():
    reading, writing = os.pipe()
    pipe, waits = Pipe(reading), []
    pipe.before_waiting = lambda: waits.append(os.write(writing, b"1\n"))
    assert (pipe(None), len(waits)) == (b"1\n", 1)
    pipe.before_waiting = lambda: os.close(writing)
    assert pipe(None) == b""
    pipe.before_waiting = lambda: pytest.fail("the end is ready, so there is nothing to wait for")
    assert pipe(None) == b""
    os.close(reading)


def test_matlab_classes(tmp_path):
    cell = np.empty(2, object)
    cell[:] = X, Y
    savemat(path := tmp_path / "a.mat", {"valid": X > 0, "note": "cold", "data": cell, "Tinterval": 0.01})
    found = detect(path, snr=0.5)
    assert (outcome(found), found.rate, found.warnings) == (expected(), 100, [])
    assert list(info(path).left_out) == ["valid"]
    savemat(path, {"z": X + 1j * Y})
    assert outcome(detect(path, snr=0.5)) == expected()
    savemat(path, {"A": X, "B": Y, "Tinterval": 0.5}, format="4")
    assert outcome(detect(path, snr=0.5)) == expected() and info(path).rate == 2


def test_matlab_objects_are_named(tmp_path):
    def element(kind, content):
        return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)

    savemat(path := tmp_path / "a.mat", PAIR)
    handle = element(14, b"")
    for name, kind in ((b"log", b"timetable"), (b"who", b"string")):
        texts = b"".join(element(1, text) for text in (name, b"MCOS", kind))
        path.write_bytes(path.read_bytes() + element(14, element(6, struct.pack("<II", 17, 0)) + texts + handle))
    summary = info(path)
    assert summary.chosen == ["x", "y"] and list(summary.left_out) == ["log", "who"]
    assert [text.partition(";")[0] for text in summary.warnings] == [
        "log is a MATLAB timetable object, and was left out"
    ]


def test_a_pandas_frame_in_the_fixed_layout(tmp_path):
    columns = {
        "df/axis0": [b"y", b"n", b"x"],
        "df/axis1": 17 * 10**17 + 10**7 * np.arange(N),
        "df/block0_items": [b"y", b"x"],
        "df/block0_values": np.c_[Y, X],
        "df/block1_items": [b"n"],
        "df/block1_values": np.int64(100 * OTHER)[:, None],
    }
    attributes = {"df": {"pandas_type": "frame", "nblocks": 2}, "df/axis1": {"kind": "datetime64", "name": "N."}}
    path = with_attributes(tmp_path / "a.h5", columns, attributes)
    assert [(c.name, c.rate) for c in info(path).channels] == [("df/y", 100), ("df/n", 100), ("df/x", 100)]
    assert outcome(detect(path, snr=0.5)) == expected()


def test_a_pandas_tables_pickles_are_not_run(tmp_path):
    class Marker:
        def __reduce__(self):
            return open, (str(tmp_path / "was run"), "w")

    with h5py.File(path := write(tmp_path, "pandas.h5", PAIR), "a") as file:
        file["df"].attrs["info"] = np.bytes_(pickle.dumps(Marker(), 0))
    assert outcome(detect(path, snr=0.5)) == expected() and not (tmp_path / "was run").exists()


@pytest.mark.parametrize(("heading", "indexed"), [("0", False), (",0", True)])
def test_the_heading_of_a_pandas_series_is_no_sample(heading, indexed, tmp_path):
    (path := tmp_path / "a.csv").write_text(
        heading + "\n" + "".join(f"{k}," * indexed + f"{x}\n" for k, x in enumerate(X))
    )
    assert np.array_equal(samples(path)[0], X)


def test_a_whole_last_line_needs_no_line_end(tmp_path):
    (path := tmp_path / "a.csv").write_text(csv_text({"x": X, "y": np.r_[Y[:-1], 0.25]}, {}, None).rstrip())
    found = detect(path, snr=0.5)
    assert outcome(found) == expected() and "may be truncated" in found.warnings[0]


def test_arrays_appended_to_an_npy_file_are_named(tmp_path):
    with (path := tmp_path / "a.npy").open("wb") as file:
        np.save(file, np.c_[X, Y])
        np.save(file, np.c_[Y, X])
    assert "more than one array" in detect(path, snr=0.5).warnings[0]


@pytest.mark.parametrize("bits", [8, 16, 24, 32])
def test_wav(bits, tmp_path):
    counts = np.round(np.c_[X, Y] / 8 * 2 ** (bits - 1)).astype("<i4")
    with wave.open(str(path := tmp_path / "a.wav"), "wb") as file:
        file.setparams((2, bits // 8, 8000, 0, "NONE", ""))
        file.writeframes((counts + 128 * (bits == 8)).astype("<i4").view("u1").reshape(-1, 4)[:, : bits // 8].tobytes())
    assert np.array_equal(samples(path), counts.T / 2 ** (bits - 1)) and info(path).rate == 8000
    path.write_bytes(path.read_bytes()[:-120])
    with pytest.raises(ValueError, match="truncated"):
        info(path)
    wavfile.write(path, 44_100, np.c_[X, Y])
    assert outcome(detect(path, snr=0.5)) == expected() and info(path).rate == 44_100


@pytest.mark.parametrize("packer", [gzip, bz2, lzma])
@pytest.mark.parametrize("suffix", ["csv", "lvm", "tdms"])
def test_compressed_files(packer, suffix, tmp_path):
    (path := tmp_path / "packed").write_bytes(packer.compress(write(tmp_path, suffix, PAIR, rate=100).read_bytes()))
    assert outcome(detect(path, snr=0.5)) == expected()


def test_zipped_text(tmp_path):
    found = detect(write(tmp_path, "zip", PAIR, rate=100), snr=0.5)
    assert (outcome(found), found.rate) == (expected(), 100)


@pytest.mark.parametrize("suffix", [suffix for suffix in WRITERS if suffix != "csv"])
def test_a_file_cut_short_is_refused(suffix, tmp_path):
    path = write(tmp_path, suffix, PAIR, rate=100)
    path.write_bytes(path.read_bytes()[:-500])
    with pytest.raises(ValueError, match=r"truncated|cut short"):
        detect(path, snr=0.5)


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (pickle.dumps(X), "pickle"), (b"SQLite format 3\0", "SQLite"), (b"\xd0\xcf\x11\xe0\0", "Excel"),
        (b"ARROW1\0\0", "Feather"), (b"TDSh\0\0", "TDMS index"), (b"\0" * 257 + b"ustar", "tar"),
        (b"RIFF\x10\0\0\0AVI LIST", "no plain WAV"), (["[Content_Types].xml", "xl/workbook.xml"], "xlsx"),
        (["one.csv", "two.csv"], "'one.csv', 'two.csv'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)  # fmt: skip
def test_other_containers_are_named(content, name, tmp_path):
    path = tmp_path / "a.dat"
    if isinstance(content, bytes):
        path.write_bytes(content)
    else:
        with zipfile.ZipFile(path, "w") as archive:
            for member in content:
                archive.writestr(member, "1")
    with pytest.raises(ValueError, match=name) as refusal:
        info(path)
    assert "damaged" not in str(refusal.value)


def test_a_tdms_scale_that_changes_midway(tmp_path):
    with TdmsWriter(path := tmp_path / "a.tdms") as writer:
        for unit in ("V", "mV"):
            writer.write_segment([ChannelObject("g", "x", X, {"unit_string": unit})])
    with pytest.raises(ValueError, match="changes its unit_string between segments, at sample 401"):
        info(path)


def lvm(folder, *parts):
    (folder / "a.lvm").write_text(LVM_HEAD + "".join(parts))
    return folder / "a.lvm"


def test_lvm_channels_have_their_own_interval_and_length(tmp_path):
    halves = [{"slow": OTHER[k // 2 :][:100], "fast": X[k:][:200]} for k in (0, 200)]
    path = lvm(tmp_path, *(lvm_segment(half, step=[0.02, 0.01], start=2 * k) for k, half in enumerate(halves)))
    assert [(c.rate, c.n) for c in info(path).channels] == [(50, 200), (100, N)] and not info(path).warnings
    assert np.array_equal(samples(path, "slow")[0], OTHER[:200])


def test_lvm_special_blocks_and_decimal_commas(tmp_path):
    special = "***Start_Special***\nPacket_Notes\n\t900.5\t900.5\nChannels\t7\n***End_Special***\n"
    first, second = (lvm_segment({"x": X[k:][:200], "y": Y[k:][:200]}, start=k / 100) for k in (0, 200))
    path = lvm(tmp_path, special, first, special, second.replace("X_Dimension", special + "X_Dimension"), special)
    for text in (path.read_text(), path.read_text().replace(".", ","), path.read_text().replace("\t", ",")):
        path.write_text(text)
        assert np.array_equal(samples(path), [X, Y])
        assert (info(path).rate, info(path).warnings, list(info(path).left_out)) == (100, [], ["every special block"])


@pytest.mark.parametrize(
    ("second", "cause"),
    [
        (lvm_segment({"aux1": X, "aux2": Y}, start=4), "other channels"),
        (lvm_segment(PAIR, {"x": "mV"}, start=4), "other channels or units"),
        (lvm_segment(PAIR, start=4, samples=[500, 500]), "declares 500 samples but has 400"),
        (lvm_segment(PAIR, start=4)[:90], "truncated"),
        ("paused here\n\t1.5\t2.5\n", "among the data"),
    ],
    ids=["channels", "units", "short", "cut in a header", "text"],
)
def test_lvm_faults(second, cause, tmp_path):
    with pytest.raises(ValueError, match=cause):
        detect(lvm(tmp_path, lvm_segment(PAIR), second), snr=0.5)


@pytest.mark.parametrize("line", ["# note\n", "gain,10\n"])
def test_the_limit_on_header_lines_is_exact(line, tmp_path, monkeypatch):
    monkeypatch.setattr("oscar_tool.readers.text.MAX_PREAMBLE", 1000)
    (path := tmp_path / "a.csv").write_text(line * 999 + csv_text(PAIR, {}, None))
    assert np.array_equal(samples(path), [X, Y])
    path.write_text(line + path.read_text())
    with pytest.raises(ValueError, match="limit of 1,000"):
        info(path)


@pytest.mark.parametrize("end", ["", ","])
def test_the_limit_on_columns_is_exact(end, tmp_path):
    def table(width):
        (tmp_path / "a.csv").write_text("".join(",".join([str(x)] * width) + end + "\n" for x in X[:4]))
        return tmp_path / "a.csv"

    with Reading().open(table(4096)) as recording:
        assert len(recording.channels) == 4096
    with pytest.raises(ValueError, match="4,097 columns"):
        info(table(4097))


def test_the_limit_on_a_lines_length_is_exact(tmp_path):
    (path := tmp_path / "a.csv").write_text("#" * 2**20 + "\n" + csv_text(PAIR, {}, None))
    assert np.array_equal(samples(path), [X, Y])
    path.write_text("#" + path.read_text())
    with pytest.raises(ValueError, match="longer than the limit"):
        info(path)


@pytest.mark.parametrize("labels", [["time", "y", "x"], "time, y, x"])
def test_a_matrix_has_a_name_and_a_unit_for_each_column(labels, tmp_path):
    attributes = {"d": {"columns": labels, "units": ["ms", "V", "mV"]}}
    found = detect(with_attributes(tmp_path / "a.h5", {"d": np.c_[np.arange(N), Y / 1000, X]}, attributes), snr=0.5)
    assert (outcome(found), found.channels, found.rate) == (expected(), ["d[2]", "d[1]"], 1000)


def test_names_and_units_may_stand_beside_a_matrix(tmp_path):
    np.savez(tmp_path / "a.npz", data=np.c_[Y / 1000, X], columns=["y", "x"], units=["V", "mV"])
    assert outcome(detect(tmp_path / "a.npz", snr=0.5)) == expected()


@pytest.mark.parametrize("suffix", ["h5", "npz", "parquet"])
def test_dates_stored_as_text_are_a_clock(suffix, tmp_path):
    dates = (np.datetime64("2024-03-05T23:59:58.000") + 10 * np.arange(N)).astype("S" if suffix == "h5" else "U")
    assert info(write(tmp_path, suffix, {"when": dates} | PAIR)).rate == 100


def test_a_first_0_among_whole_numbers_is_a_sample_if_it_can_be_one(tmp_path):
    summary = info(write(tmp_path, "csv", {"0": COUNTS["x"]}))
    assert (summary.channels[0].n, summary.warnings) == (N + 1, [])
    summary = info(write(tmp_path, "csv", {"0": 20_000 + COUNTS["x"]}))
    assert summary.channels[0].n == N and "padding" in summary.warnings[0]
