import datetime as dt

import h5py
import numpy as np
import pytest
from helpers import shared
from nptdms import ChannelObject, TdmsWriter
from scipy.io import savemat

from oscar_tool import info
from oscar_tool.readers import containers as module
from oscar_tool.readers.recording import Reading
from oscar_tool.readers.rows import RowParser

N = 700
DATA = np.random.default_rng(0).standard_normal((N, 2)).round(6)
START = dt.datetime(2024, 3, 4, 23, 59, 59, 700_000)


def rows(form="{t:.3f},{i:.6f},{q:.6f}", rate=1000):
    stamps = (START + dt.timedelta(seconds=k / rate) for k in range(N))
    return "".join(
        form.format(k=k, t=k / rate, ms=1000 * k / rate, i=i, q=q, stamp=stamp) + "\n"
        for k, ((i, q), stamp) in enumerate(zip(DATA, stamps, strict=True))
    )


def read(path, **options):
    with Reading(**options).open(path) as recording:
        wanted = recording.channels[:2]
        return np.vstack([np.column_stack(block) for block in recording.read(wanted)]), recording.timing(wanted[0]).rate


def saved(tmp_path, content):
    path = tmp_path / "data.txt"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def edited(line, new):
    """The clean file with one line, counted from 1, replaced."""
    lines = CLEAN.splitlines(keepends=True)
    return "".join([*lines[: line - 1], new, *lines[line:]])


CLEAN = "time,i (µV),q\n" + rows()
LABELS = ["Record Length,700", "Sample Interval,1e-3", "Source,CH1", "Vertical Scale,2.0"]
TEXTS = {
    **{name: (CLEAN.encode(name), 1000) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "cp932": (CLEAN.replace("i (µV)", "信号").encode("cp932"), 1000),
    "crlf": (CLEAN.replace("\n", "\r\n"), 1000),
    "cr": (CLEAN.replace("\n", "\r"), 1000),
    "no final newline": (CLEAN[:-1], 1000),
    "semicolon, decimal comma": (CLEAN.replace(",", ";").replace(".", ","), 1000),
    "tab, decimal comma": (CLEAN.replace(",", "\t").replace(".", ","), 1000),
    "spaces": ("Time (s)   X (V)   Y (V)\n" + rows("  {t:8.3f} {i:12.6f} {q:12.6f} "), 1000),
    "spaces, decimal comma": (rows("{t:.3f} {i:.6f} {q:.6f}").replace(".", ","), 1000),
    "quoted decimal comma": ("t,i,q\n" + rows('"{t:.3f}","{i:.6f}","{q:.6f}"').replace(".", ","), 1000),
    "title, metadata, units": ("Run 7, cold\nGain,10\nDate: 2024-03-04\n\nTIME,X,Y\ns,V,V\n" + rows(), 1000),
    "long preamble": ("".join(f"setting {k},{k % 7}.5\n" for k in range(900)) + CLEAN, 1000),
    "colons in names": ("Time (ms),Dev1:0,Y (tau=1ms)\n" + rows("{ms},{i},{q}"), 1000),
    "three header rows": ("Time,X,Y\nms,mVpk,mVpk\n,in phase,quadrature\n" + rows("{ms},{i},{q}"), 1000),
    "savetxt header": ("# time_ms x y\n# -----\n" + rows("{ms},{i},{q}"), 1000),
    "unknown time unit": ("Time (ticks),x,y\n" + rows("{k},{i},{q}"), None),
    "settings in a line": ("# scan rate: 2 Hz\n# gain=3 sample rate=10,000 Hz\ni,q\n" + rows("{i},{q}"), 10_000),
    "a time in a comment": ("# Start time: 2024-03-05 10:00:00\n# time series\nx,y\n" + rows("{i},{q}"), None),
    "dash units": ("time,i,q\n-,-,-\n" + rows(), 1000),
    "comments": (
        "# a note\n% another\n# t i q\n" + rows("{t:.3f} {i} {q}").replace("\n0.500", "\n# paused\n0.500"),
        1000,
    ),
    "blank rows": (CLEAN.replace("\n0.1", "\n\n,,\n0.1") + "\n\n", 1000),
    "trailing separators": (CLEAN.replace("\n", ",\n"), 1000),
    "footer": (CLEAN + "End of data\n", 1000),
    "no header": (rows(), 1000),
    "no header or time": (rows("{i},{q}"), None),
    "lock-in X and Y": ("X,Y\n" + rows("{i},{q}"), None),
    "pandas": (",0,1\n" + rows("{k},{i},{q}"), None),
    "index and time": ("Index,Time [ms],I,Q\n" + rows("{k},{ms:.0f},{i},{q}"), 1000),
    "time last": ("i,q,Zeit/s\n" + rows("{i},{q},{t}"), 1000),
    "rate in a comment": ("# Sample rate: 2.5 kHz\ni,q\n" + rows("{i},{q}"), 2500),
    "start and increment": (
        "X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,-3e-3,5e-6\n" + rows("{k},{i},{q},"),
        200_000,
    ),
    "metadata beside": ("".join(f"{(LABELS[k:] or [','])[0]},,{row},\n" for k, row in enumerate(rows().split())), 1000),
    "settings in every row": ("run,time,i,note,q,gain\n" + rows("7,{t},{i},ok,{q},10"), 1000),
    "rounded stamps": (rows(rate=750), 750),
    "repeating stamps": ("time,i,q\n" + rows("{t:.2f},{i},{q}", 400), 400),
    "unix time": ("timestamp,i,q\n" + rows("17000000{t:06.3f},{i},{q}"), 1000),
    "iso stamps": ("when,i,q\n" + rows("{stamp:%Y-%m-%dT%H:%M:%S.%f}+01:00,{i},{q}"), 1000),
    "date, time": ("Date;Time;i;q\n" + rows("{stamp:%d.%m.%Y;%H:%M:%S};{i};{q}", 1), 1),
    "american stamps": (rows("{stamp:%m/%d/%Y %I:%M:%S %p} {i} {q}", 0.5), 0.5),
    "time of day": ("t,i,q\n" + rows("{stamp:%H:%M:%S.%f},{i},{q}"), 1000),
}


@pytest.mark.parametrize("name", TEXTS)
@pytest.mark.parametrize("block", [1 << 22, 997])
def test_every_way_of_saving_gives_the_same_samples(name, block, tmp_path, monkeypatch):
    monkeypatch.setattr(module, "BLOCK", block)
    values, rate = read(saved(tmp_path, TEXTS[name][0]))
    assert np.array_equal(values, DATA)
    assert rate == TEXTS[name][1]


def test_arrow_and_the_plain_parser_agree_to_the_bit(tmp_path, monkeypatch, rng):
    numbers = rng.standard_normal((3000, 2)) * 10.0 ** rng.integers(-30, 30, (3000, 2))
    path = saved(tmp_path, "a,b\n" + "".join(f"{a!r},{b:+.17E}\n" for a, b in numbers.tolist()))
    for unused, stub in (("_parse_slowly", None), ("_parse_fast", lambda *_: None)):
        with monkeypatch.context() as patch:
            patch.setattr(RowParser, unused, stub)
            assert np.array_equal(read(path)[0], numbers)


FAULTS = {
    "nan": (edited(501, "0.499,nan,1\n"), "line 501"),
    "infinity": (edited(501, "0.499,1,-inf\n"), "'q' is infinite at line 501"),
    "empty cell": (edited(501, "0.499,,1\n"), "line 501"),
    "bad first row": (edited(2, "0.000,oops,1\n"), "line 2"),
    "bad first row of whole numbers": ("t,x,y\nca. 0,5,7\n" + rows("{k},{i:.0f},{q:.0f}"), "line 2"),
    "overload": ("t,x,y\n" + rows("{t},OVLD,{q}"), "'x' has no number .* line 2"),
    "cell missing between spaces": (edited(501, "0.499,1\n").replace("i (µV)", "i").replace(",", " "), "line 501"),
    "newest first": ("t,i,q\n" + "".join(reversed(rows().splitlines(True))), "step back at line 3"),
    "title over integers": ("My ADC capture\n2062,2040\n2011,2075\n1999,2048\n2030,2021\n", "--decimal"),
    "text row": (edited(501, "restarted here\n"), "line 501"),
    "extra cell": (edited(501, "0.499,1,2,3\n"), "line 501 has 4 cells"),
    "gap": (edited(501, ""), "gap at line 501"),
    "early gap": (edited(4, ""), "gap at line 4"),
    "gap without a header": (edited(501, "").split("\n", 1)[1], "gap at line 500"),
    "gap in rounded stamps": ("".join(np.delete(rows(rate=830).splitlines(True), 400)), "gap at line 4[01]"),
    "step back": (edited(501, "0.100,1,1\n"), "step back at line 501"),
    "repeat": (edited(501, "0.498,1,1\n"), "repeat at line 501"),
    "cut in a number": (CLEAN[:-4], "truncated in line 701"),
    "cut in a row": (CLEAN[:-14], "truncated in line 701"),
    "short channel": (CLEAN + "".join(f"0.7{k:02d},1,\n" for k in range(20)), "'q' has no number .* line 702"),
    "spreadsheet error": ("x\n" + rows("{i}") + "#N/A\n0.5\n", "line 702"),
    "one number or two": ("1,5\n2,25\n7,75\n3,5\n", "--decimal"),
    "fraction or thousands": ("a;b\n1,234;7\n999;3\n2,500;4\n", "--decimal"),
    "two rates": ("# rate = 500\n" + CLEAN, "--rate"),
    "only time": ("time\n" + rows("{t}"), "time or index column"),
    "empty": ("", "no rows"),
    "binary": (bytes(range(256)), "not a known format"),
    "long line": ("1.5 " * 400_000, "longer than the limit"),
    "many channels": (("1.5," * 5000 + "\n") * 3, "limit of 4,096"),
}


@pytest.mark.parametrize("name", FAULTS)
@pytest.mark.parametrize("block", [1 << 22, 997])
def test_faults_are_named_with_their_place(name, block, tmp_path, monkeypatch):
    monkeypatch.setattr(module, "BLOCK", block)
    with pytest.raises(ValueError, match=FAULTS[name][1]):
        read(saved(tmp_path, FAULTS[name][0]))


def test_options_settle_ambiguity(tmp_path):
    path = saved(tmp_path, "1,5\n2,25\n7,75\n3,5\n")
    assert read(path, decimal="comma")[0].ravel().tolist() == [1.5, 2.25, 7.75, 3.5]
    assert read(path, decimal="point")[0].tolist() == [[1, 5], [2, 25], [7, 75], [3, 5]]
    assert np.array_equal(read(saved(tmp_path, "700,3,1\n" + CLEAN), skip_rows=1)[0], DATA)


def write_h5(path, **options):
    with h5py.File(path, "w", **options) as file:
        file.create_group("run").attrs["Sample Rate"] = 1000
        file.create_dataset("run/iq", data=DATA.T, chunks=(1, 64), compression="gzip")


def write_mat73(path):
    write_h5(path, userblock_size=512)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def write_tdms(path):
    with TdmsWriter(path) as writer:
        for part in np.split(DATA, 2):
            channels = zip("iq", part.T, strict=True)
            writer.write_segment([ChannelObject("g", name, x.copy(), {"wf_increment": 1e-3}) for name, x in channels])


TIME = np.arange(N) / 1000
BINARIES = {
    "rows.npy": (lambda path: np.save(path, DATA), None),
    "columns.npy": (lambda path: np.save(path, DATA.T.astype(">f8", order="C")), None),
    "fortran.npy": (lambda path: np.save(path, np.asfortranarray(np.column_stack([TIME, DATA]))), 1000),
    "complex.npy": (lambda path: np.save(path, DATA @ [1, 1j]), None),
    "record.npy": (lambda path: np.save(path, np.rec.fromarrays([TIME, *DATA.T], names="t,i,q")), 1000),
    "named.npz": (lambda path: np.savez_compressed(path, i=DATA[:, 0], q=DATA[:, 1], fs=1000, note="x"), 1000),
    "single.npz": (lambda path: np.savez(path, time=np.float32(TIME + 1000), data=DATA), 1000),
    "dated.npz": (lambda path: np.savez(path, when=np.arange(N).astype("M8[ms]"), data=DATA), 1000),
    "nested.h5": (write_h5, 1000),
    "struct.mat": (lambda path: savemat(path, {"run": {"i": DATA[:, 0], "q": DATA[:, 1], "dt": 1e-3}}), 1000),
    "v73.mat": (write_mat73, 1000),
    "segments.tdms": (write_tdms, 1000),
}


@pytest.mark.parametrize("name", BINARIES)
def test_binary_formats_whole_and_truncated(name, tmp_path, monkeypatch):
    monkeypatch.setattr("oscar_tool.readers.binary.arrays.BLOCK_VALUES", 100)
    path = tmp_path / name
    BINARIES[name][0](path)
    values, rate = read(path)
    assert np.array_equal(values, DATA) and rate == BINARIES[name][1]
    path.write_bytes(path.read_bytes()[:-999])
    with pytest.raises(ValueError, match="truncated"):
        read(path)


def test_a_short_jittered_time_column_is_no_channel(tmp_path, rng):
    stamps = 100 + np.arange(8) + rng.uniform(-0.05, 0.05, 8)
    path = saved(tmp_path, "t,x,y\n" + "".join(f"{t},{i},{q}\n" for t, (i, q) in zip(stamps, DATA, strict=False)))
    assert np.array_equal(read(path)[0], DATA[:8])


def test_hdf5_groups_keep_their_own_rates_and_x_comes_first(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update({"a/aux": DATA[:9, 0], "a/fs": 10, "b/x": DATA[:, 0], "b/y": DATA[:, 1], "b/time": TIME})
    found = [(c.name, c.rate) for c in info(tmp_path / "a.h5").channels]
    assert found == [("b/x", 1000), ("b/y", 1000), ("a/aux", 10)]


def test_tdms_cut_inside_a_lead_in(tmp_path):
    write_tdms(path := tmp_path / "a.tdms")
    path.write_bytes(path.read_bytes()[: path.read_bytes().rfind(b"TDSm") + 10])
    with pytest.raises(ValueError, match="truncated"):
        read(path)


def test_unequal_lengths_and_pickles_are_refused(tmp_path):
    np.savez(tmp_path / "a.npz", i=DATA[:, 0], q=DATA[:-1, 1])
    with pytest.raises(ValueError, match="'i' has 700, 'q' has 699"):
        read(tmp_path / "a.npz")
    assert [c.n for c in info(tmp_path / "a.npz").channels] == [700, 699]
    np.save(tmp_path / "b.npy", np.array([{}, {}]))
    with pytest.raises(ValueError, match="never loaded"):
        read(tmp_path / "b.npy")


@pytest.mark.parametrize(
    ("name", "rate", "count", "channel", "n", "field", "value"),
    [
        ("JAM_9p90__copy.h5", None, 1, "s", 762_375, "missing", 0),
        ("ocxo_frequency.txt", None, 1, "column1", 19_982, "std", pytest.approx(0.65e-3, abs=5e-6)),
        ("short.lvm", 25_600, 2, "Excitation (Trigger)", 10, "first", 0.914018),
        ("short.lvm", 25_600, 2, "Response (Trigger)", 10, "first", 1.204792),
        ("with_empty_fields.lvm", 1000, 7, "Dev0/Ai0", 7, "first", -0.011923),
        ("raw1.tdms", 50_000, 7, "Second Chan", 2000, "mean", pytest.approx(0.9097876, abs=5e-8)),
        ("rigol_DS1102E-D.csv", 500_000, 2, "CH1", 600, "mean", pytest.approx(1.4914667, abs=5e-8)),
        ("keysight_scope_0.csv", 1e9, 2, "1", 2000, "mean", pytest.approx(-6.855276e-4, abs=5e-11)),
    ],
)
def test_real_recordings_give_their_known_answers(name, rate, count, channel, n, field, value):
    path = shared(f"recordings/{name}")
    summary = info(path)
    found = next(vars(c) for c in summary.channels if c.name == channel)
    with Reading().open(path) as recording:
        found["first"] = next(recording.read([recording.find(channel)]))[0][0]
    assert (summary.rate, len(summary.channels), found["n"], found[field]) == (rate, count, n, value)
