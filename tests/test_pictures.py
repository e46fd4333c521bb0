"""The spectra of ``detect --plot`` and ``info --plot``."""

import numpy as np
import pytest
from helpers import Z, pieces, write_csv
from matplotlib.figure import Figure

from oscar_lib.models import Baseband
from oscar_tool import detect, draw_difference, draw_spectra
from oscar_tool.analysis.overview import Overview
from oscar_tool.cli import main


def curves(draw, detection):
    ax = Figure().subplots()
    draw(ax, detection)
    return ax, {line.get_gid(): np.array(line.get_data(), float) for line in ax.lines if line.get_gid()}


def test_the_spectra_are_one_sided_densities_in_the_files_units(tmp_path, rng):
    rate, density = 250.0, 0.025
    i, q = density * np.sqrt(rate / 2) * rng.standard_normal((2, 20_000))
    found = detect(write_csv(tmp_path / "a.csv", i, 1000 * q, header="_x$ (V),y (mV)"), snr=0.1, rate=rate)
    ax, drawn = curves(draw_spectra, found)
    assert "V / √Hz" in ax.get_ylabel() and [text.get_text() for text in ax.get_legend().get_texts()] == found.channels
    for frequency, amplitude in drawn.values():
        assert frequency.max() == pytest.approx(rate / 2, rel=0.01)
        assert np.mean(amplitude[frequency > 20] ** 2) == pytest.approx(density**2, rel=Z / np.sqrt(7000))


def test_the_difference_follows_the_designed_spin_and_shows_what_a_warning_names(tmp_path):
    i, q = Baseband(0.3, rng=1).draw(60_000, 2)
    np.save(tmp_path / "a.npy", np.c_[i + 2 * np.sin(1.0 * np.arange(i.size)), q])
    found = detect(tmp_path / "a.npy", snr=0.3, test="balanced", flip_prob=0.04, rate=2 * np.pi)
    _, drawn = curves(draw_difference, found)
    frequency, points = drawn["difference"]
    band = (frequency > 0.02) & (frequency < 0.3)
    expected = np.interp(frequency[band], *drawn["designed spin"])
    assert np.mean(points[band] / expected) == pytest.approx(1, abs=Z * 0.04)  # seven points, each good to a tenth
    frequency, line = drawn["fitted line"]
    assert frequency[line.argmax()] == pytest.approx(1.0, abs=2 * np.pi / 256)


@pytest.mark.parametrize("command", ["info", "detect --snr 0.5 --noise-var 1"])
@pytest.mark.parametrize("n", [30, 3000])
def test_the_commands_draw_one_channel_of_any_length(command, n, tmp_path, rng):
    path = write_csv(tmp_path / "a.csv", rng.standard_normal(n), header="$x^$")
    assert main([*command.split(), str(path), "--plot", str(tmp_path / "a.svg")]) == 0
    assert ("too few samples" in (tmp_path / "a.svg").read_text()) == (n < 256)


def test_a_single_channels_spectrum_stops_once_it_is_enough_to_draw(tmp_path, monkeypatch, rng):
    monkeypatch.setattr("oscar_tool.analysis.pipeline._ENOUGH_TO_DRAW", 1024)
    np.save(tmp_path / "a.npy", rng.standard_normal(3000))
    assert detect(tmp_path / "a.npy", snr=0.01, noise_var=1).spectrum.samples == 1024


def test_info_does_not_overwrite_its_input(tmp_path, capsys):
    (path := tmp_path / "a.svg").write_text("x\n1\n2\n")
    assert main(["info", str(path), "--plot", str(path)]) == 2 and "overwrite" in capsys.readouterr().err


def test_the_overview_holds_each_stretchs_extremes_however_it_was_cut(rng):
    data = rng.standard_normal((2, 20_001))
    data[1, 7] = np.nan
    overview = Overview(["i", "q"], ["", ""], None)
    for piece in pieces(*data, rng=rng):
        overview.update(list(piece))
    stretches = np.delete(data, 7, axis=1).reshape(2, -1, 16)
    assert np.array_equal(overview.lows, stretches.min(axis=2)) and np.array_equal(
        overview.highs, stretches.max(axis=2)
    )
