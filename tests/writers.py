"""The same named columns, written in every format. A writer takes a path, the columns, their units and a rate."""

import datetime as dt
import gzip
import pickle
import zipfile

import h5py
import numpy as np
import pyarrow as pa
from nptdms import ChannelObject, TdmsWriter
from pyarrow import parquet
from scipy.io import netcdf_file, savemat

from oscar_lib import SPRT, Fisher
from oscar_tool.analysis.channels import Request, Source
from oscar_tool.readers.recording import Reading

N = 400
X, Y, OTHER, MORE = (np.random.default_rng(1).standard_normal((4, N)) * [[1.6], [1], [1], [1]]).round(5)
TIME = np.arange(N) / 100
NOON = dt.datetime(2024, 3, 5, 12)


def expected(x=X, y=Y, snr=0.5):
    """What the test decides on these samples when no file is involved, in the form of `outcome`."""
    result = SPRT(Fisher(snr)).run(x, y)
    return result.decision, result.n, round(result.llr, 6)


def outcome(found):
    """The decision, the length and the evidence of a run."""
    return found.decision, found.n, round(found.llr, 6)


def csv_text(columns, units, rate):
    names = [f"{name} ({units[name]})" if name in units else name for name in columns]
    rows = zip(*(np.asarray(values).tolist() for values in columns.values()), strict=True)
    comment = f"# Sample rate: {rate} Hz\n" if rate else ""
    head = comment + ",".join(names) + "\n"
    return head + "".join(",".join(map(str, row)) + "\n" for row in rows)


def csv(path, columns, units, rate):
    path.write_text(csv_text(columns, units, rate), encoding="utf-8")


def gz(path, *content):
    path.write_bytes(gzip.compress(csv_text(*content).encode()))


def zipped(path, *content):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("__MACOSX/._run.csv", b"\0\5")
        archive.writestr("data/run.csv", csv_text(*content))


def _variables(columns, units, rate):
    return columns | {f"{name}_unit": unit for name, unit in units.items()} | ({"fs": rate} if rate else {})


def npz(path, *content):
    np.savez(path, **_variables(*content))


def mat(path, *content):
    savemat(path, _variables(*content))


def hdf5(path, columns, units, rate):
    with h5py.File(path, "w") as file:
        file.update(columns)
        file.attrs.update({"rate": rate} if rate else {})
        for name, unit in units.items():
            file[name].attrs["Units"] = unit


def netcdf(path, columns, units, rate):
    with netcdf_file(path, "w") as file:
        file.createDimension("time", len(next(iter(columns.values()))))
        file.sample_rate = np.float64(rate) if rate else "unknown"
        for name, values in columns.items():
            variable = file.createVariable(name, "d", ("time",))
            variable[:], variable.units = values, units.get(name, "1").encode()


def arrow(path, columns, units, rate):
    fields = [
        pa.field(name, pa.array(values).type, metadata={"unit": units.get(name, "")})
        for name, values in columns.items()
    ]
    table = pa.table(columns, pa.schema(fields, {"sample_rate": str(rate)}))
    parquet.write_table(table, path, row_group_size=150)


def tdms(path, columns, units, rate):
    clock = {"wf_increment": 1 / rate} if rate else {}
    channels = [
        ChannelObject(*f"g/{name}".split("/")[-2:], np.array(values), clock | {"unit_string": units.get(name, "")})
        for name, values in columns.items()
    ]
    with TdmsWriter(path) as writer:
        writer.write_segment(channels)


def pickled(value):
    """As PyTables stores a Python value in an attribute."""
    return np.bytes_(pickle.dumps(value, 0))


def pandas_table(path, columns, units, rate):
    """As ``DataFrame.to_hdf(format="table")`` lays it out."""
    values = np.column_stack(list(columns.values()))
    rows = np.zeros(len(values), [("index", "i8"), ("values_block_0", "f8", values.shape[1:])])
    rows["index"], rows["values_block_0"] = np.arange(len(values)), values
    names = [f"{name} ({units[name]})" if name in units else name for name in columns]
    with h5py.File(path, "w") as file:
        file["df/table"] = rows
        file["df"].attrs.update(pandas_type="frame_table", non_index_axes=pickled([(1, names)]), rate=rate or "")
        file["df/table"].attrs.update(
            index_kind="integer", values_block_0_dtype="float64", values_block_0_kind=pickled(names)
        )


def lvm_segment(columns, units=(), step=0.01, start=0.0, x=None, samples=None):
    def row(tag, cells):
        return "\t".join([tag, *map(str, np.broadcast_to(cells, len(columns)).tolist()), ""]) + "\n"

    when = NOON + dt.timedelta(seconds=start)
    longest = max(map(len, columns.values()))
    head = [
        f"\t\nChannels\t{len(columns)}\n",
        row("Samples", samples or [len(values) for values in columns.values()]),
        row("Date", f"{when:%Y/%m/%d}") + row("Time", f"{when:%H:%M:%S.%f}"),
        row("Y_Unit_Label", [dict(units).get(name, "") for name in columns]),
        row("X_Dimension", "Time") + row("X0", 0.0) + row("Delta_X", step) + "***End_of_Header***\t\n",
        "\t".join(["X_Value", *columns, "Comment\n"]),
    ]
    cells = [[*map(str, np.asarray(v).tolist()), *[""] * (longest - len(v))] for v in columns.values()]
    stamps = [""] * longest if x is None else [f"{t:.6f}" for t in x]
    return "".join(head) + "".join("\t".join(line) + "\n" for line in zip(stamps, *cells, strict=True))


LVM_HEAD = "LabVIEW Measurement\t\nSeparator\tTab\nDecimal_Separator\t.\nMulti_Headings\tYes\n***End_of_Header***\t\n"


def lvm(path, columns, units, rate):
    path.write_text(LVM_HEAD + lvm_segment(columns, units, 1 / (rate or 1)), encoding="utf-8")


WRITERS = {
    "csv": csv, "csv.gz": gz, "zip": zipped, "lvm": lvm, "npz": npz, "mat": mat, "h5": hdf5, "nc": netcdf,
    "parquet": arrow, "tdms": tdms, "pandas.h5": pandas_table,
}  # fmt: skip


def write(folder, suffix, columns, units=None, rate=None, name="a"):
    """Write the `columns` in the format that `suffix` names in `WRITERS`, and return the path."""
    path = folder / f"{name}.{suffix}"
    WRITERS[suffix](path, columns, units or {}, rate)
    return path


def segmented(folder, suffix, *segments, name="a"):
    """Each segment is its first and last row of X and Y, its start in seconds after noon, and its interval."""
    path = folder / f"{name}.{suffix}"
    if suffix == "lvm":
        parts = (lvm_segment({"x": X[a:b], "y": Y[a:b]}, (), step, start) for a, b, start, step in segments)
        path.write_text(LVM_HEAD + "".join(parts))
        return path
    with TdmsWriter(path) as writer:
        for a, b, start, step in segments:
            clock = {"wf_increment": step, "wf_start_time": np.datetime64(NOON + dt.timedelta(seconds=start))}
            writer.write_segment([ChannelObject("g", "x", X[a:b], clock), ChannelObject("g", "y", Y[a:b], clock)])
    return path


def _leaves(content, group=""):
    for key, value in content.items():
        if isinstance(value, dict):
            yield from _leaves(value, f"{group}{key}/")
        else:
            yield group + key, value


def _matlab_73(file, name, value):
    """As MATLAB stores a value in HDF5: with its dimensions reversed, and a list as references to its cells."""
    about = {"MATLAB_class": np.bytes_({list: "cell", str: "char"}.get(type(value), "double"))}
    if isinstance(value, list):
        cells = [_matlab_73(file, f"#refs#/{name}{k}", cell).ref for k, cell in enumerate(value)]
        value = np.array([cells], h5py.ref_dtype)
    elif isinstance(value, str):
        about |= {} if value else {"MATLAB_empty": 1}
        value = np.uint16([list(map(ord, value)) or [0, 0]])
    file[name] = np.atleast_2d(value).T
    file[name].attrs.update(about)
    return file[name]


def _cell_arrays(value):
    if isinstance(value, dict):
        return {key: _cell_arrays(inner) for key, inner in value.items()}
    return np.array(value, object) if isinstance(value, list) else value


def tree(folder, suffix, content):
    """Nested dictionaries of arrays, strings and lists of strings, as npz, h5, mat or v73.mat would hold them."""
    path = folder / f"a.{suffix}"
    if suffix == "npz":
        np.savez(path, **dict(_leaves(content)))
    elif suffix == "mat":
        savemat(path, _cell_arrays(content))
    else:
        with h5py.File(path, "w") as file:
            for name, value in _leaves(content):
                if suffix == "h5":
                    file[name] = value
                else:
                    _matlab_73(file, name, value)
    return path


def samples_and_warnings(source, pair=True, **reading):
    """The samples that a test at baseband would get from a file or arrays, and the warnings about their reading."""
    with Reading(**reading).open(source) as recording:
        channels = Source(recording, Request("baseband", None, pair))
        samples = list(channels)
        channels.finish()
        return np.hstack(samples), " | ".join(channels.warnings)
