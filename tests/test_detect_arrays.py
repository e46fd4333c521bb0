"""`detect` takes arrays as it takes a path."""

import json

import numpy as np
import pint
import pytest
from helpers import write_csv
from microscope import Microscope

from oscar_tool import detect

SPIN = {"signal": 4e-3, "correlation_time": 0.76, "rate": 43}


def outcome(found):
    fields = json.loads(json.dumps(found.to_dict()))
    del fields["parameters"]["path"], fields["parameters"]["control"]
    return fields


@pytest.mark.parametrize("gain", [1, 1.3])
def test_a_pair_gives_the_report_and_the_warnings_of_its_file(gain, tmp_path, rng):
    x, y = Microscope(thermal=5e-3).lock_in(600, rng) * [[gain], [1]]
    from_file = detect(write_csv(tmp_path / "a.csv", x, y, header="x,y"), **SPIN)
    found = detect((x, y), **SPIN)
    assert outcome(found) == outcome(from_file) and str(found) == str(from_file)
    assert bool(found.warnings) == (gain != 1) and found.parameters["path"] is None
    assert detect(np.column_stack([x, y]), **SPIN).result == detect([list(x), list(y)], **SPIN).result == found.result


def test_one_array_takes_a_control_a_state_and_a_picture(tmp_path, rng):
    x, y = Microscope(thermal=5e-3).lock_in(600, rng)
    assert detect(x, control=y, **SPIN).result == detect((x, y), **SPIN).result
    frequency = Microscope(shift=0.02, thermal=5e-3).frequency(60, rng)
    options = SPIN | {"signal": 0.02, "rate": 1600, "stage": "frequency", "t_skip": 0.005}
    for part in np.split(frequency, [5000]):
        found = detect(part, state=tmp_path / "s.json", **options)
    assert found.result == detect(frequency, **options).result and found.decision == "H1"
    found.plot(tmp_path / "a.svg")
    assert "arrays: H1" in (tmp_path / "a.svg").read_text()


def test_arrays_in_different_units_are_converted(rng):
    quantity = pint.get_application_registry().Quantity
    x, y = Microscope(shift=0, thermal=5e-3).lock_in(600, rng)
    found = detect((quantity(1000 * x, "mHz"), quantity(y, "Hz")), **SPIN | {"signal": "4mHz"})
    bare = detect((x, y), **SPIN)
    assert (found.n, found.llr, found.warnings) == (bare.n, pytest.approx(bare.llr, rel=1e-4), [])


@pytest.mark.parametrize(
    ("data", "cause"),
    [(None, "samples|array|channel"), ([], "samples|channel"), (([1, 3, 2, 5], [2, 1, 4]), "length|samples")],
)
def test_what_is_no_recording_is_refused(data, cause):
    with pytest.raises(ValueError, match=cause):
        detect(data, **SPIN)
