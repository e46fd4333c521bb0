"""Arrays in place of a path: nothing that they carry is dropped in silence."""

from types import SimpleNamespace

import numpy as np
import pint
import pytest
from writers import OTHER, X, Y, write

from oscar_tool import info
from oscar_tool.analysis.channels import Request, Source
from oscar_tool.readers.recording import Reading

Q = pint.UnitRegistry().Quantity


class Series:
    """As much of a pandas column as the reader sees."""

    def __init__(self, values, name=None):
        self._values, self.name = values, name
        self.array = SimpleNamespace(quantity=values)  # as pint-pandas has it

    def __array__(self, dtype=None, copy=None):
        return np.asarray(self._values)

    def __iter__(self):
        return iter(self._values)


def samples_of(data, pair=True):
    """The samples that a test would get, their unit, and the reader's warnings."""
    with Reading().open(data) as recording:
        source = Source(recording, Request("baseband", None, pair))
        return np.hstack(list(source)), source.signal.unit, source.warnings


@pytest.mark.parametrize(
    ("data", "unit"),
    [
        ((X, Y), ""),
        ([X.tolist(), Y.tolist()], ""),
        (np.c_[X, Y], ""),
        (np.c_[X, Y].tolist(), ""),
        (np.array([X, Y]), ""),
        (X + 1j * Y, ""),
        ((X[:, None], Y.astype(object)), ""),
        ((np.ma.array(X), np.ma.array(Y, mask=False)), ""),
        ((Q(X, "mV"), Q(Y / 1000, "V")), "mV"),
        (Q(np.c_[X, Y], "mHz"), "mHz"),
        ((Series(X, "lock-in (uV)"), Series(Y / 1000, "other (mV)")), "uV"),
        ((Series(Q(X, "V")), Q(1000 * Y, "mV")), "V"),
    ],
)
def test_every_form_gives_the_same_two_channels(data, unit):
    samples, found_unit, warnings = samples_of(data)
    np.testing.assert_allclose(samples, [X, Y], rtol=1e-12)
    assert (found_unit, warnings) == (unit, [])


def test_one_array_is_one_channel():
    np.testing.assert_array_equal(samples_of(X.tolist(), pair=False)[0], [X])


def test_a_unit_for_only_one_of_a_pair_is_a_warning():
    assert "no named unit" in samples_of((Q(X, "mV"), Y))[2][0]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ((np.ma.masked_where(np.arange(X.size) == 7, X), Y), "'x' has no number.* sample 8"),
        ((X, Q(np.ma.masked_where(np.arange(X.size) == 7, Y), "V")), "'y' has no number.* sample 8"),
        ((Q(X, "V"), Q(Y, "A")), "cannot be converted"),
        ((X, Y[:-1]), "differ in length"),
        ((X + 1j * Y, Y), "one channel of real numbers"),
        ((np.c_[X, OTHER], Y), "one channel of real numbers"),
        ([Q(x, "mV") for x in X[:9]], "each with one unit"),
        ([Q(X, "mV"), Q(Y, "V"), Q(OTHER, "V")], "each with one unit"),
        (SimpleNamespace(columns=["Y", "X"]), r"frame\['X'\]"),
        ((X.astype(str), Y), "array of numbers"),
        ({"x": X}, "array of numbers"),
        (([], []), "is empty"),
        (None, "no data channel"),
    ],
)
def test_what_cannot_be_kept_is_refused(data, cause):
    with pytest.raises(ValueError, match=cause):
        samples_of(data)


def test_info_of_arrays_is_that_of_their_file(tmp_path):
    assert info((X, Y), rate=43) == info(write(tmp_path, "npz", {"x": X, "y": Y}), rate=43)


@pytest.mark.parametrize(
    ("mean", "std", "printed"),
    [
        (0.02287375651, 1.2345, "0.02 1.23"), (1e7 + 0.1255642, 6.5432e-4, "10000000.125564 0.000654"),
        (-1e-9, 2, "0 2"), (-23.4, 1004.3, "-20 1000"),
    ],
)  # fmt: skip
def test_info_prints_the_mean_to_the_digits_of_the_spread(mean, std, printed):
    row = str(info(mean + std * (Y - Y.mean()) / Y.std())).splitlines()[2]
    assert " ".join(row.split()[3:]) == printed


def test_the_picture_of_info_names_the_unit_that_it_shows_and_no_other(tmp_path, monkeypatch):
    drawn = []
    monkeypatch.setattr("oscar_tool.plots.save_overview", lambda overview, path: drawn.append(overview))
    info(write(tmp_path, "csv", {"X (Hz)": X, "Y [mHz]": 1000 * Y}), plot=tmp_path / "a.png")
    assert (drawn[0].names, drawn[0].units) == (["X", "Y"], ["Hz", "Hz"])
