"""The explorer's times. That its sliders work is tested with the compendium."""

import math

import pytest

from oscar_methods import Filtered, snapshot


def test_lengths_are_shown_as_times_too():
    figure, summary, rows = snapshot("energy", -10, rate=0.5)
    assert all(row["seconds"] == 2 * row["asn"] and row["seconds_se"] == 2 * row["asn_se"] for row in rows)
    papers_length = Filtered(0.1, 0.04).fixed_size(0.02, 0.02)
    for number in (f"{papers_length:,}", f"{2 * papers_length / 3600:.1f} h", f"{-2 / math.log(0.92):.3g} s"):
        assert number in summary
    paths, lengths, _, asn = figure.axes
    for axis in (paths.xaxis, lengths.xaxis, asn.yaxis):
        assert axis.get_major_formatter()(1800, 0) == "1,800\n60.0 min"


@pytest.mark.parametrize("rate", [0, math.nan])
def test_a_rate_must_be_positive(rate):
    with pytest.raises(ValueError, match="rate"):
        snapshot(rate=rate)
