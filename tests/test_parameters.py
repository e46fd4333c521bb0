"""A notebook's parameters, and the style that its figures share. The notebooks are in test_compendium.py."""

import csv

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.spatial.distance import pdist

from oscar_lib.parameters import as_list, parameters_in
from oscar_lib.plots import STYLE, error_colour, save


@pytest.mark.parametrize("value", ["-30,0.5", "[-30, 0.5]", " -30, 0.5,", (-30, 0.5), np.array([-30, 0.5])])
def test_a_list_may_be_written_in_any_usual_way(value):
    assert as_list(value) == [-30, 0.5]


@pytest.mark.parametrize("value", ["", "0.1,x", "0.1;0.2", "'1'", [], None, [[1, 2]]])
def test_what_is_no_list_of_numbers_is_refused(value):
    with pytest.raises(ValueError, match="commas between"):
        as_list(value)


def test_the_parameters_are_those_of_the_first_cell_with_their_latest_values():
    names = {"In": [""], "Out": {}, "open": open, "np": np}
    exec("seed = 1\ndecimal = ','\nrate = None\noutput_dir = 'a'\nseed = 2\nrows = []", names)
    assert parameters_in(names) == {"seed": 2, "decimal": ",", "rate": None}
    with pytest.raises(ValueError, match="output_dir"):
        parameters_in({"seed": 1})


def test_every_row_carries_the_parameters_in_full_beside_a_column_of_the_same_name(tmp_path):
    save(None, tmp_path, "a", [{"snr": 1 / 3}, {"snr": 2.0}], {"snr": 1 / 3, "levels": [0.01, 0.1], "rate": None})
    with (tmp_path / "a.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [row["snr"] for row in rows] == ["0.333333", "2"]
    for row in rows:
        assert (float(row["param_snr"]), as_list(row["param_levels"]), row["param_rate"]) == (1 / 3, [0.01, 0.1], "")


def test_all_text_follows_the_font_size():
    with mpl.rc_context(STYLE | {"font.size": 20}):
        figure = Figure()
        ax = figure.subplots()
        ax.plot([], label="a")
        texts = [*ax.legend().get_texts(), ax.set_title("a"), ax.set_xlabel("a"), figure.suptitle("a")]
        assert {text.get_fontsize() for text in texts} == {20}


def test_different_error_levels_have_clearly_different_colours():
    colours = [mpl.colors.to_rgb(error_colour(level)) for level in (1e-6, 0.001, 0.01, 0.02, 0.05, 0.1, 0.15, 0.3)]
    assert pdist(colours).min() > 0.2
