"""Labels, units and scales that a binary file keeps beside its columns are used, or else named in a warning."""

import json

import h5py
import numpy as np
import pyarrow as pa
import pytest
from pyarrow import parquet
from scipy.io import netcdf_file, savemat
from writers import MORE, OTHER, TIME, N, X, Y, expected, outcome, pickled, tree

from oscar_tool import detect

#: Taken by position, or without their units, these columns give another answer.
MATRIX = np.c_[OTHER, MORE, X, Y / 1000]
LABELS = ["aux1", "aux2", "X", "Y"]
UNITS = ["V", "V", "mV", "V"]
BOTH = list(zip(LABELS, UNITS, strict=True))
PAIR = {"X": X, "Y": Y / 1000}
TREES = ["npz", "h5", "mat", "v73.mat"]


def read_rightly(path):
    found = detect(path, snr=0.5)
    assert (outcome(found), found.warnings) == (expected(), [])
    return found


def warnings_of(path, **options):
    return " ".join(detect(path, snr=0.5, **options).warnings)


@pytest.mark.parametrize("suffix", TREES)
@pytest.mark.parametrize(
    "content",
    [
        {"d": MATRIX, "labels": LABELS, "units": UNITS},
        {"d": MATRIX.T, "colheaders": [f"{name} ({unit})" for name, unit in BOTH]},
        {"d": MATRIX, "d_names": LABELS, "d_units": ["", "", "mV", "V"], "names": LABELS[::-1]},
        {"d": MATRIX, "meta": {"channelNames": LABELS, "units": UNITS}},
        {"d": MATRIX, "whatever": LABELS, "units": {"X": "mV", "Y": "V"}},
        {"d": MATRIX, "header": "aux1 aux2 X [mV] Y [V]"},
        {"d": MATRIX, "columns": str(tuple(LABELS)), "units": "V; V; mV; V"},
        {"d": MATRIX, "metadata": json.dumps({"channels": [{"name": name, "unit": unit} for name, unit in BOTH]})},
        {"d": MATRIX} | {f"col{k + 1}_{key}": BOTH[k][j] for k in range(4) for j, key in enumerate(("name", "unit"))},
        PAIR | {"names": ["Y", "X"], "units": ["V", "mV"]},
        PAIR | {"info": {"X": {"unit": "mV"}, "Y": {"unit": "V"}}},
    ],
    ids=lambda content: "+".join(content)[:40],
)
def test_legends_are_attached(suffix, content, tmp_path):
    read_rightly(tree(tmp_path, suffix, content))


def test_a_table_of_records_names_the_columns(tmp_path):
    records = np.array([(*pair, 1.5) for pair in BOTH], [("name", "S8"), ("unit", "S2"), ("range", "f8")])
    read_rightly(tree(tmp_path, "h5", {"Data": {"Data": MATRIX[:, :, None], "Channel names": records}}))


def test_units_follow_the_order_of_the_names_beside_them(tmp_path):
    records = np.array(BOTH[::-1], [("name", "S8"), ("unitPhys", "S2")])
    read_rightly(tree(tmp_path, "h5", {"Data": {"d": MATRIX, "names": LABELS}, "Channels": records}))


@pytest.mark.parametrize("attributes", [{"units": ["s", "mV", "V"]}, {"X_unit": "mV", "Y_unit": "V"}])
def test_the_attributes_of_records_give_their_fields_units(attributes, tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["d"] = np.rec.fromarrays([TIME, *PAIR.values()], names="t,X,Y")
        file["d"].attrs.update(attributes)
    assert read_rightly(path).rate == 100


@pytest.mark.parametrize("columns", ["t (s), X (mV), Y (V)", ["t [s]", "X [mV]", "Y [V]"]])
def test_the_units_in_a_matrixs_own_labels(columns, tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["d"] = np.c_[TIME, X, Y / 1000]
        file["d"].attrs["columns"] = columns
    assert read_rightly(path).rate == 100


@pytest.mark.parametrize("key", ["columnnames", "Channel names", "varNames", "colheaders", "d_labels"])
def test_a_key_says_that_a_list_holds_labels(key, tmp_path):
    content = {"d": np.c_[1000 * TIME, X, Y], key: ["time_ms", "signal", "reference"]}
    assert read_rightly(tree(tmp_path, "npz", content)).rate == 100


def test_a_cell_array_of_channels_is_labelled_as_a_matrix_is(tmp_path):
    cells = np.empty(4, object)
    cells[:] = list(MATRIX.T)
    savemat(path := tmp_path / "a.mat", {"data": cells, "names": LABELS, "units": UNITS})
    read_rightly(path)


def test_text_along_a_netcdf_dimension_labels_it(tmp_path):
    with netcdf_file(path := tmp_path / "a.nc", "w") as file:
        for name, size in {"time": N, "part": 4, "letters": 4}.items():
            file.createDimension(name, size)
        file.createVariable("v", "d", ("time", "part"))[:] = MATRIX
        for name, cells in {"part": LABELS, "unit": UNITS}.items():
            file.createVariable(name, "c", ("part", "letters"))[:] = np.array(cells, "S4").view("S1").reshape(4, 4)
    read_rightly(path)


def test_the_axes_of_a_scan_are_no_labels(tmp_path):
    read_rightly(tree(tmp_path, "h5", {"d": np.c_[X, Y], "scan_axes": "y, x"}))


def test_the_legend_of_another_matrix_is_not_taken(tmp_path):
    content = {"a": {"d": np.c_[X, Y]}, "b": {"d": np.c_[Y, X], "units": ["V", "mV"]}, "aux_units": ["V", "mV"]}
    assert outcome(detect(tree(tmp_path, "h5", content), snr=0.5, channel="a/d[0]", quadrature="a/d[1]")) == expected()


@pytest.mark.parametrize(
    ("beside", "said"),
    [
        ({"labels": ["t", "X", "Y"]}, "labels in 'labels' could not be matched to the 2 columns of 'd'"),
        ({"parts": ["left", "right"]}, "labels in 'parts'"),
        ({"names": ["a", "b"], "meta_names": ["b", "a"]}, "labels in 'names' and 'meta_names'"),
        ({"units": ["s", "mV", "V"]}, "units"),
        ({"units": np.array(["mV", "V"], object)}, "the units in 'units' cannot be read"),
        ({"gains": [10.0, 1.0]}, "'gains' may be a scale"),
    ],
    ids=["too many", "unknown key", "two lists", "too many units", "pickled", "gains"],
)
def test_a_list_that_is_not_used_is_named(beside, said, tmp_path):
    np.savez(path := tmp_path / "a.npz", d=np.c_[X, Y], **beside)
    assert said in warnings_of(path)


def test_labels_do_not_matter_once_the_channels_are_chosen(tmp_path):
    path = tree(tmp_path, "npz", {"d": np.c_[X, Y], "labels": ["t", "X", "Y"]})
    assert "--channel" in warnings_of(path) and not warnings_of(path, channel=1, quadrature=2)


@pytest.mark.parametrize("suffix", TREES)
def test_gains_are_named_only_if_they_differ(suffix, tmp_path):
    content = {"x": X, "y": Y, "xGain": 10.0, "yGain": 10.0, "quality_factor": 3e4, "name": "time trace"}
    read_rightly(tree(tmp_path, suffix, content))
    assert "'xGain' may be a scale" in warnings_of(tree(tmp_path, suffix, content | {"yGain": 1.0}))


@pytest.mark.parametrize("attributes", [{"scale": "log10"}, {"scale_factor": "1/10"}, {"scale_factor": [2.0, 3.0]}])
def test_a_scale_that_cannot_be_applied_is_named(attributes, tmp_path):
    with h5py.File(path := tree(tmp_path, "h5", {"x": X, "y": Y}), "a") as file:
        file["x"].attrs.update(attributes)
    assert "may be a scale, but is not applied" in warnings_of(path)


#: Columns of three levels. The last is a level of units.
LEVELS = [("daq", "aux", "V"), ("daq", "ref", "V"), ("lockin", "X", "mV"), ("lockin", "Y", "V")]


def levels_in_the_fixed_layout(path):
    with h5py.File(path, "w") as file:
        frame = file.create_group("df")
        frame.attrs.update(pandas_type="frame", nblocks=1, axis0_nlevels=3, block0_items_nlevels=3)
        frame.update(axis1=np.arange(N), block0_values=MATRIX)
        for k, level in enumerate(zip(*LEVELS, strict=True)):
            entries, codes = np.unique(np.array(level, "S"), return_inverse=True)
            for key in ("axis0", "block0_items"):
                frame.update({f"{key}_level{k}": entries, f"{key}_label{k}": codes})


def levels_in_the_table_layout(path):
    rows = np.zeros(N, [("index", "i8"), ("values_block_0", "f8", 4)])
    rows["index"], rows["values_block_0"] = np.arange(N), MATRIX
    with h5py.File(path, "w") as file:
        file["df/table"] = rows
        file["df"].attrs.update(pandas_type="frame_table", non_index_axes=pickled([(1, LEVELS)]))
        kinds = {"index_kind": "integer", "values_block_0_dtype": "float64", "values_block_0_kind": pickled(LEVELS)}
        file["df/table"].attrs.update(kinds)


def levels_in_parquet(path):
    about = {"pandas": json.dumps({"index_columns": [], "column_indexes": [{"name": None}] * 3})}
    names = ["(nan, 'aux', 'V')", *map(str, LEVELS[1:])]
    parquet.write_table(pa.table(dict(zip(names, MATRIX.T, strict=True)), metadata=about), path)


@pytest.mark.parametrize("write", [levels_in_the_fixed_layout, levels_in_the_table_layout, levels_in_parquet])
def test_the_levels_of_a_frames_columns_give_names_and_units(write, tmp_path):
    write(tmp_path / "a")
    assert read_rightly(tmp_path / "a").channels[0].endswith("lockin/X (mV)")


@pytest.mark.parametrize("attrs", [{"units": {"X": "mV", "Y": "V"}}, {"X": {"units": "mV"}, "Y": {"units": "V"}}])
def test_the_attrs_of_a_frame_give_units(attrs, tmp_path):
    parquet.write_table(pa.table(PAIR, metadata={"PANDAS_ATTRS": json.dumps(attrs)}), tmp_path / "a.parquet")
    read_rightly(tmp_path / "a.parquet")
    with h5py.File(path := tree(tmp_path, "h5", PAIR), "a") as file:
        file.attrs.update({key: pickled(value) for key, value in attrs.items()})
    read_rightly(path)
