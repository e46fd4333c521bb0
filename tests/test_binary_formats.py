"""Where a binary format's library disagrees with the format, or keeps a fault to itself."""

import errno
import gzip
import json
import struct
import tracemalloc
import zipfile

import h5py
import numpy as np
import pyarrow as pa
import pytest
from nptdms import ChannelObject, GroupObject, RootObject, TdmsWriter
from pyarrow import parquet
from scipy.io import netcdf_file, wavfile
from writers import OTHER, N, X, Y, expected, outcome, write

from oscar_tool import detect, info
from oscar_tool.analysis.lock import locked

PAIR = {"x": X, "y": Y}


def read_rightly(path):
    found = detect(path, snr=0.5)
    assert (outcome(found), found.warnings) == (expected(), [])
    return found


# Causes of failure


@pytest.mark.parametrize(
    ("error", "cause"),
    [
        (MemoryError(), "not enough memory"),
        (OSError(errno.ENOSPC, "No space left on device"), "no room to unpack it in .* set TMPDIR"),
        (OSError(errno.EIO, "Input/output error"), "operating system"),
        (NotImplementedError("That compression method is not supported"), "not supported"),
    ],
    ids=["memory", "disk", "device", "compression"],
)
def test_a_sound_file_is_not_called_damaged(error, cause, tmp_path, monkeypatch):
    def fail(*_):
        raise error

    (path := tmp_path / "a.gz").write_bytes(gzip.compress(write(tmp_path, "h5", PAIR).read_bytes()))
    monkeypatch.setattr("shutil.copyfileobj", fail)
    with pytest.raises(ValueError, match=cause) as refusal:
        info(path)
    assert "damaged" not in str(refusal.value)


def test_an_npz_file_may_be_compressed_again_but_no_other_archive(tmp_path):
    (path := tmp_path / "a.gz").write_bytes(gzip.compress(write(tmp_path, "npz", PAIR).read_bytes()))
    read_rightly(path)
    with zipfile.ZipFile(tmp_path / "b.zip", "w") as archive:
        archive.write(tmp_path / "a.npz", "a.npz")
    read_rightly(tmp_path / "b.zip")
    path.write_bytes(gzip.compress(write(tmp_path, "zip", PAIR).read_bytes()))
    with pytest.raises(ValueError, match="archive inside a compressed file"):
        info(path)


# NumPy


@pytest.mark.filterwarnings("ignore:Stored array in format")
def test_npy_version_3_has_names_in_utf8(tmp_path):
    np.save(path := tmp_path / "a.npy", np.rec.fromarrays([X, Y * 1000], names=["X (mV)", "Y (μV)"]))
    assert path.read_bytes()[6] == 3 and read_rightly(path).channels == ["X (mV)", "Y (μV)"]


def test_an_npy_header_may_name_many_columns(tmp_path):
    np.save(path := tmp_path / "a.npy", np.rec.fromarrays([X[:9]] * 100, names=[f"{'a' * 99}{k}" for k in range(100)]))
    assert len(info(path).channels) == 100


def test_an_npz_archive_appended_to_another_is_named(tmp_path):
    path = write(tmp_path, "npz", PAIR)
    path.write_bytes(2 * path.read_bytes())
    assert "before the archive" in detect(path, snr=0.5).warnings[0]


# WAV

FRAMES = (np.c_[X, Y] / 8).astype("<f8").tobytes()


def wav(folder, size=None, after=b"", riff=None, frames=FRAMES, encoding=(3, 2, 100, 1600, 16, 64)):
    body = b"WAVEfmt " + struct.pack("<IHHIIHH", 16, *encoding) + b"JUNK\1\0\0\0j\0"
    body += b"data" + struct.pack("<I", len(frames) if size is None else size) + frames + after
    (folder / "a.wav").write_bytes(b"RIFF" + struct.pack("<I", riff or len(body)) + body)
    return folder / "a.wav"


@pytest.mark.parametrize(
    "oddity",
    [
        {"riff": len(FRAMES) + 54},
        {"size": 2**32 - 1, "riff": 2**32 - 1},
        {"size": 0x7FFFF000},
        {"after": b"LIST\3\0\0\0abc\0cue \0\0\0\0"},
        {"after": b"TAG" + bytes(range(125))},
        {"after": bytes(512)},
    ],
    ids=["the file's size", "all ones", "just under 2 GB", "chunks", "ID3 tag", "padding"],
)
def test_harmless_oddities_of_wav_headers(oddity, tmp_path):
    path = wav(tmp_path, **oddity)
    assert read_rightly(path).rate == 100 and info(path).channels[0].n == N


def test_a_wav_header_that_counts_too_few_samples(tmp_path):
    summary = info(wav(tmp_path, size=320))
    assert summary.channels[0].n == 20 and "6,080 bytes after the end" in summary.warnings[0]
    summary = info(wav(tmp_path, size=0))
    assert summary.channels[0].n == N and "counts no samples" in summary.warnings[0]
    assert "bytes after the end" in info(wav(tmp_path, after=wav(tmp_path).read_bytes())).warnings[0]


def test_a_wav_stream_that_ends_within_a_frame_is_refused(tmp_path):
    with pytest.raises(ValueError, match="truncated"):
        info(wav(tmp_path, size=2**32 - 1, frames=FRAMES[:-5]))


def test_wav_forms_agree_with_scipy(tmp_path):
    counts = np.round(np.c_[X, Y] * 2**19).astype(">i4")
    frames = counts.view("u1").reshape(-1, 4)[:, 1:].tobytes()
    extensible = struct.pack(">HHIIHHHHII", 0xFFFE, 2, 100, 600, 6, 24, 22, 24, 3, 1)
    extensible += bytes.fromhex("00000010800000aa00389b71")
    body = b"WAVEfmt \0\0\0\x28" + extensible + b"data" + struct.pack(">I", len(frames)) + frames
    (big_endian := tmp_path / "big.wav").write_bytes(b"RIFX" + struct.pack(">I", len(body)) + body)
    rest = wav(tmp_path, size=2**32 - 1, after=b"LIST\4\0\0\0INFO").read_bytes()[12:]
    sizes = b"ds64" + struct.pack("<IQQQI", 28, len(rest) + 40, len(FRAMES), N, 0)
    (long := tmp_path / "long.wav").write_bytes(b"RF64\xff\xff\xff\xffWAVE" + sizes + rest)
    for path, full_scale in ((big_endian, 2**31), (long, 1)):
        theirs = wavfile.read(path)[1] / full_scale
        assert [(c.n, c.mean) for c in info(path).channels] == [(N, pytest.approx(x.mean())) for x in theirs.T]


def test_wav_of_24_bits_is_read_by_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr("oscar_tool.readers.binary.arrays.BLOCK_VALUES", 4096)
    frames = np.random.default_rng(1).bytes(6_000_000)
    path = wav(tmp_path, frames=frames, encoding=(1, 2, 100, 600, 6, 24))
    info(write(tmp_path, "npz", PAIR))  # so that imports do not count
    tracemalloc.start()
    count = info(path).channels[0].n
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count == 1_000_000 and peak < len(frames) / 2


# netCDF


@pytest.mark.parametrize("name", ["mode", "variables", "dimensions", "data", "close", "_recs"])
def test_a_netcdf_attribute_may_have_any_name(name, tmp_path):
    with netcdf_file(path := tmp_path / "a.nc", "w") as file:
        file.createDimension("n", None)
        file._attributes[name] = "text"
        for key, values in PAIR.items():
            variable = file.createVariable(key, "d", ("n",))
            variable[:] = values
            variable._attributes[name] = "text"
    read_rightly(path)


@pytest.mark.parametrize(
    ("kind", "fill", "attributes", "missing"),
    [
        ("i2", -32767, {}, 100),
        ("i4", -2147483647, {"missing_value": np.int32(-99999)}, 100),
        ("f4", 9.96921e36, {}, 100),
        ("i2", -32767, {"_FillValue": np.int16(-32768)}, 0),
        ("i1", -127, {}, 0),
    ],
)
def test_netcdfs_default_fill_values(kind, fill, attributes, missing, tmp_path):
    values = np.r_[np.round(10 * X[:300]), [fill] * 100].astype(kind)
    with netcdf_file(tmp_path / "a.nc", "w") as file:
        file.createDimension("n", N)
        variable = file.createVariable("x", values.dtype, ("n",))
        variable[:] = values
        variable._attributes.update(attributes)
    assert info(tmp_path / "a.nc").channels[0].n == N - missing


@pytest.mark.parametrize(
    ("counts", "unwritten", "said"),
    [
        (10 * X + 1000, slice(-1, None), False), (10 * X + 1000, slice(-100, None), True),
        (10 * X + 1000, slice(50, 60), True),
        (np.repeat(X[:40], 10) - 32760, slice(0, 10), False),  # every value lasts ten samples
    ],
)  # fmt: skip
def test_an_unsigned_variable_that_stays_at_the_fill_value_is_said(counts, unwritten, said, tmp_path):
    with netcdf_file(path := tmp_path / "a.nc", "w") as file:
        file.createDimension("n", N)
        variable = file.createVariable("x", "h", ("n",))
        variable[:] = np.round(counts)
        variable[unwritten] = -32767
        variable._attributes["_Unsigned"] = "true"
    assert ("fill value" in " ".join(info(path).warnings)) == said


@pytest.mark.parametrize("kind", ["i2", "i4"], ids=["its own type", "a wider type"])
@pytest.mark.parametrize(("key", "value"), [("valid_range", [0, 65000]), ("valid_max", 65000), ("_FillValue", 65001)])
def test_the_valid_range_of_an_unsigned_variable_is_unsigned(key, value, kind, tmp_path):
    counts = np.round(1000 * X + 40_000).astype("u2")
    counts[7] = 65_001
    with netcdf_file(path := tmp_path / "a.nc", "w") as file:
        file.createDimension("n", N)
        variable = file.createVariable("x", "h", ("n",))
        variable[:] = counts.view("i2")
        variable._attributes.update({"_Unsigned": "true", key: np.array(value).astype(kind)})
    (channel,) = info(path).channels
    assert (channel.missing, channel.mean) == (1, pytest.approx(np.delete(counts, 7).mean()))


def test_netcdf_records_beyond_the_declared_number(tmp_path):
    with netcdf_file(path := tmp_path / "a.nc", "w") as file:
        file.createDimension("n", None)
        file.createVariable("X (µV)".encode().decode("latin-1"), "d", ("n",))[:] = X
    assert [(c.unit, c.n) for c in info(path).channels] == [("µV", N)] and not info(path).warnings
    path.write_bytes(path.read_bytes()[:4] + (20).to_bytes(4, "big") + path.read_bytes()[8:])
    assert "3,040 bytes after the end" in info(path).warnings[0]


# HDF5


def test_netcdf4_fills_what_was_not_written(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.create_dataset("filled", (N,), "i2", fillvalue=-32767)[:300] = 10 * X[:300]
        file["clipped"] = np.int16(np.r_[10 * X[1:], -32767])
    assert {c.name: c.n for c in info(path).channels} == {"filled": 300, "clipped": N}


def test_hdf5_names_and_units_in_latin1(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.attrs[b"T \xb0C"] = 4.0
        group = file.create_group(b"M\xe4rz")
        group.create_dataset(b"X (\xb5V)", data=X, chunks=(50,))
        group.create_dataset("Y", data=Y).attrs["units"] = b"\xb5V"
    assert read_rightly(path).channels == ["März/X (µV)", "März/Y"]


@pytest.mark.parametrize("options", [{}, {"libver": "latest"}, {"userblock_size": 1024}])
def test_hdf5_ends_where_its_superblock_says(options, tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w", **options) as file:
        file.update(PAIR)
    read_rightly(path)
    whole = path.read_bytes()
    path.write_bytes(whole + X.tobytes())
    assert "3,200 bytes after the end" in detect(path, snr=0.5).warnings[0]
    path.write_bytes(whole[:-8])
    with pytest.raises(ValueError, match="truncated"):
        info(path)


def fixed_frame(file):
    frame = file.create_group("df")
    frame.attrs.update(pandas_type="frame", nblocks=1)
    frame.update(axis1=np.arange(N), block0_items=[b"a", b"b"], block0_values=np.c_[X, Y])
    return frame


def test_logical_columns_of_a_frame_are_no_channels(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        frame = fixed_frame(file)
        frame.attrs["nblocks"] = 2
        frame.update(axis0=[b"valid", b"a", b"b"], block1_items=[b"valid"])
        flags = h5py.h5d.create(frame.id, b"block1_values", h5py.h5t.STD_B8LE, h5py.h5s.create_simple((N, 1)))
        flags.write(h5py.h5s.ALL, h5py.h5s.ALL, np.ones((N, 1), "u1"), h5py.h5t.STD_B8LE)
    assert read_rightly(path).channels == ["df/a", "df/b"] and "df/valid" in info(path).left_out


def test_a_frames_missing_filter_is_named(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        unknown = {"compression": 32999, "allow_unknown_filter": True, "chunks": (2,)}
        fixed_frame(file).create_dataset("axis0", (2,), "S1", **unknown).id.write_direct_chunk((0,), b"??")
    with pytest.raises(ValueError, match="df is compressed with filter 32999, which h5py lacks"):
        info(path)


def test_an_index_of_several_levels_is_named(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        frame = fixed_frame(file)
        frame.attrs["axis1_nlevels"] = 2
        del frame["axis1"]
    assert "several levels" in detect(path, snr=0.5).warnings[0]


# Parquet


@pytest.mark.parametrize(("kind", "per_ms"), [(pa.time32("ms"), 1), (pa.time64("us"), 1000)])
def test_a_time_of_day_is_a_clock_past_midnight(kind, per_ms, tmp_path):
    times = (86_398_500 + 10 * np.arange(N)) % 86_400_000 * per_ms
    table = pa.table({"when": pa.array(times.tolist(), kind)} | PAIR)
    parquet.write_table(table, tmp_path / "a.parquet", row_group_size=150)
    assert read_rightly(tmp_path / "a.parquet").rate == 100


@pytest.mark.parametrize(
    ("name", "stop", "step", "declared", "rate"),
    [
        ("time_ms", 10 * N, 10, {}, 100),
        ("time", N, 1, {}, 1),
        ("time", N, 1, {"sample_rate": "50"}, 50),
        ("time_ms", 20 * N, 10, {}, None),
        (None, 10 * N, 10, {}, None),
    ],
)
def test_a_named_range_index_is_a_column(name, stop, step, declared, rate, tmp_path):
    index = {"kind": "range", "name": name, "start": 0, "stop": stop, "step": step}
    table = pa.table(PAIR, metadata={"pandas": json.dumps({"index_columns": [index]})} | declared)
    parquet.write_table(table, tmp_path / "a.parquet")
    assert info(tmp_path / "a.parquet").rate == rate


# TDMS


def linear(slope):
    scale = {"Scale_Type": "Linear", "Linear_Slope": slope, "Linear_Y_Intercept": 0.0}
    return {f"NI_Scale[0]_{key}": value for key, value in scale.items()}


def tdms(folder, *segments):
    """Each segment has the properties of the file, the group and the channel x, and the same samples."""
    with TdmsWriter(folder / "a.tdms") as writer:
        for root, group, own in segments:
            channels = [ChannelObject("g", "x", X, own), ChannelObject("other", "aux", OTHER, linear(1.0))]
            writer.write_segment([RootObject(root), GroupObject("g", group), *channels])
    return folder / "a.tdms"


@pytest.mark.parametrize("level", range(3))
def test_a_tdms_scale_at_any_level(level, tmp_path):
    def at_level(properties):
        return [properties if k == level else {} for k in range(3)]

    summary = info(tdms(tmp_path, at_level(linear(2.0)), at_level(linear(2.0))))
    assert summary.channels[0].mean == pytest.approx(2 * X.mean()) and not summary.warnings
    summary = info(tdms(tmp_path, at_level(linear(2.0)), at_level(linear(3.0))))
    assert summary.left_out == {"x": "changes its NI_Scale[0]_Linear_Slope between segments, at sample 401"}
    assert "first given at sample 401" in info(tdms(tmp_path, at_level({}), at_level(linear(3.0)))).warnings[0]


def test_a_tdms_scale_that_cannot_be_applied_is_said_of_its_channel(tmp_path, capfd):
    unknown = {"NI_Scale[0]_Scale_Type": "Reciprocal"}
    path = tdms(tmp_path, ({}, {}, unknown))
    options = {"snr": 0.5, "noise_var": 1}
    assert "scale of the type Reciprocal" in detect(path, channel="x", **options).warnings[0]
    assert not detect(path, channel="aux", **options).warnings and "nptdms" not in capfd.readouterr().err
    assert not info(tdms(tmp_path, ({}, {}, unknown | {"NI_Scaling_Status": "scaled"}))).warnings


# File systems without locks


@pytest.mark.parametrize("code", [37, 95, 524])
def test_hdf5_is_read_where_there_are_no_locks(code, tmp_path, monkeypatch):
    path, real = write(tmp_path, "h5", PAIR), h5py.File

    def file(*arguments, locking=None, **options):
        if locking is not False:
            raise OSError(code, f"Unable to synchronously open file (unable to lock file, errno = {code})")
        return real(*arguments, locking=locking, **options)

    monkeypatch.setattr(h5py, "File", file)
    read_rightly(path)


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.EOPNOTSUPP, 524])
def test_a_state_that_cannot_be_locked_says_so(code, tmp_path, monkeypatch):
    def flock(*_):
        raise OSError(code, "no locks")

    with locked(tmp_path / "s.json") as warnings:
        assert not warnings
    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", flock)
    with locked(tmp_path / "s.json") as warnings:
        assert "cannot be locked" in warnings[0]
