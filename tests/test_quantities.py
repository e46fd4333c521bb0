"""A unit that is typed or carried by an array is understood or refused, and never dropped."""

import pint
import pytest

from oscar_lib import SPRT, Fisher
from oscar_tool import quantities
from oscar_tool.options import build_parser


@pytest.mark.parametrize("text", ["8mHzpp", "8 mHz pp", "8mHz p-p", "8mHz pk-pk", "8 mHz (peak to peak)", "8mHzPTP"])
def test_a_signal_from_peak_to_peak_is_twice_the_level(text):
    assert quantities.amplitude("--signal", text).to("Hz") == 0.004


@pytest.mark.parametrize("text", ["4mHz", "4mHzpk", "4 mHz peak", "4mHzrms"])
def test_the_peak_and_the_rms_of_two_levels_are_the_level(text):
    assert quantities.amplitude("--signal", text).to("Hz") == 0.004


def test_noise_has_no_size_from_peak_to_peak():
    with pytest.raises(ValueError, match="root-mean-square"):
        quantities.density("--noise-density", "25mHzpp/√Hz")


@pytest.mark.parametrize(
    ("option", "text", "value"),
    [
        ("rate", "43", 43),
        ("rate", "43Hz", 43),
        ("rate", "1.6 kS/s", 1600),
        ("rate", "2MSa/s", 2e6),
        ("rate", "20kSPS", 2e4),
        ("carrier", "5.5kHz", 5500),
        ("t-skip", "5ms", 0.005),
        ("t-zero", "-250us", -0.00025),
    ],
)
def test_rates_and_times_take_a_unit(option, text, value):
    options = vars(build_parser().parse_args(["detect", "run.csv", f"--{option}", text]))
    assert options[option.replace("-", "_")] == value


@pytest.mark.parametrize("text", ["43ms", "43rad/s", "10'000Hz", "1,5Hz", "fast"])
def test_a_rate_that_is_not_understood_is_refused(text):
    with pytest.raises(ValueError, match="--rate: must be a number in Hz"):
        build_parser().parse_args(["info", "run.csv", "--rate", text])


def test_arrays_in_different_units_are_converted_or_refused(rng):
    quantity = pint.get_application_registry().Quantity
    test, (i, q) = SPRT(Fisher(0.5)), rng.standard_normal((2, 2000))
    bare, converted = test.run(i, q), test.run(quantity(1000 * i, "mV"), quantity(q, "V"))
    assert (converted.decision, converted.n, converted.llr) == ("H0", bare.n, pytest.approx(bare.llr))
    for pair in ((quantity(i, "V"), quantity(q, "Hz")), (quantity(i, "V"), q), (i, quantity(q, "V"))):
        with pytest.raises(ValueError, match="differ in their units"):
            test.run(*pair)
