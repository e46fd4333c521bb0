"""The explorer's times. That its sliders work is tested with the compendium."""

import math

import pytest

from oscar_methods import snapshot


def test_lengths_are_shown_as_times_too():
    figure, summary, rows = snapshot("energy", -10, rate=0.5)
    assert all(row["seconds"] == 2 * row["asn"] and row["seconds_se"] == 2 * row["asn_se"] for row in rows)
    assert "the paper's takes 3,975." in summary and "the paper's 2.2 h." in summary
    assert f"correlation time is {-2 / math.log(0.92):.3g} s" in summary
    paths, lengths, _, asn = figure.axes
    for axis in (paths.xaxis, lengths.xaxis, asn.yaxis):
        assert axis.get_major_formatter()(1800, 0) == "1,800\n60.0 min"


@pytest.mark.parametrize("rate", [0, math.nan])
def test_a_rate_must_be_positive(rate):
    with pytest.raises(ValueError, match="rate"):
        snapshot(rate=rate)
