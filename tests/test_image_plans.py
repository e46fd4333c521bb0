"""An image in the experimenter's units, and the report of a plan."""

import json
from dataclasses import replace

import numpy as np
import pytest
from helpers import ROOT, Z
from instrument import Instrument, whole_scan
from matplotlib.figure import Figure
from scipy import stats

from oscar_lib import SPRT, Energy, fixed_sample_size, physical
from oscar_methods import BalancedSignal, Scan, Telegraph
from oscar_methods.planning import budget, measured_noise, plans
from oscar_methods.planning.measured_noise import MeasuredNoise
from oscar_tool import plan
from oscar_tool.cli import main

SPIN = {"correlation_time": 0.76, "noise_density": "25mHz", "rate": 43}


@pytest.fixture(autouse=True)
def fewer_trials(monkeypatch):
    monkeypatch.setattr(budget, "MOST_TRIALS", 6000)
    monkeypatch.setattr(measured_noise, "MOST_TRIALS", 100)
    monkeypatch.setattr(measured_noise, "_SAMPLED_BLOCKS", 3000)


def test_the_planned_time_is_that_of_real_scans_behind_a_lock_in(rng):
    instrument, level = Instrument(time_constant=2), 0.3
    statistic = BalancedSignal(level, physical.flip_prob(12, 1))
    image = plans.plan(SPRT(statistic, 1e-3, 0.1), noise=instrument.pilot(130_000, rng), pixels=12, spins=5).image
    chunks, levels = instrument.chunks(12, rng), level * (np.arange(12) < 5)
    n = [whole_scan(Scan(statistic, 12, 1e-3, 0.1), chunks, levels, chunk=128).n.sum() for _ in range(10)]
    assert abs(image.n - np.mean(n)) < Z * np.hypot(image.n_error, stats.sem(n))


def test_the_command_plans_the_scans_own_test_and_a_raster(capsys):
    words = ["plan", "--snr=0.1", "--rate=2", "--pfa=0.05", "--pixels=200", "--spins=3"]
    assert main([*words, "--json"]) == 0
    found, pixel = json.loads(capsys.readouterr().out), Scan(Energy(0.1), 200, pfa=0.05).test
    assert (found["log_b"], found["log_a"], found["image"]["pfa"]) == (pixel.log_b, pixel.log_a, 0.05)
    assert found["image"]["scan_seconds"] == pytest.approx((197 * found["h0"]["asn"] + 3 * found["h1"]["asn"]) / 2)
    assert found["image"]["raster_n"] == 200 * fixed_sample_size(pixel)
    assert main(words) == 0 and f"takes {found['image']['scan_hours'] / 24:.1f} days" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("options", "words"),
    [({"spins": 2}, "number of pixels"), ({"pixels": 2, "spins": 3}, "do not fit"), ({"pixels": 0}, "pixels"),
     ({"pixels": 4, "max_samples": 900}, "no deadline"), ({"pixels": 4, "calibrate": True}, "not calibrate")],
)  # fmt: skip
def test_an_image_that_no_scan_can_make_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        plan(snr=0.1, **options)


@pytest.mark.parametrize("image", [{}, {"pixels": 16, "spins": 2, "test": "fisher"}])
def test_planning_for_the_printed_weakest_signal_gives_the_time_back(image):
    found = plan(time="3000h", **SPIN, **image)
    printed = str(found).splitlines()[0].split(" is ")[1].rstrip(".")
    again = plan(signal=printed, **SPIN, **image)
    needed = again.image.n if image else max(again.h0.q95, again.h1.q95)
    assert 0.95 * 3000 < needed / 43 / 3600 <= 3000
    assert not any(word in str(again) for word in ("strides", "trials", "signal="))
    assert image or "strides" in again.to_dict()["method"]


def test_a_plan_for_a_signal_never_says_to_calibrate_and_a_rough_one_prints_no_table():
    found = plan(signal="1mHz", **SPIN)
    missing = replace(found, h1=replace(found.h1, error=0.3))
    assert "exceed" in missing.warnings[0] and "calibrate" not in missing.warnings[0]
    rough = replace(found, measured_noise=MeasuredNoise(10**6, 1.0, None, None, 0.02, line=0.01, imbalance=None))
    assert "cannot be planned" in str(rough) and "95% of runs" not in str(rough) and "95% of runs" in str(found)
    assert found.to_dict()["reliable"] and not rough.to_dict()["reliable"]


def test_a_scan_with_a_rate_reports_hours_and_keeps_it_in_its_file(tmp_path, rng):
    scan = Scan(Telegraph(1e-4, 0.04), 2, rate=0.5)
    scan.update(0, rng.standard_normal(9000))
    scan.save(tmp_path / "scan.npz")
    assert "5.0 h, or 2.5 h a pixel" in str(Scan.load(tmp_path / "scan.npz"))
    axes = Figure().subplots(1, 2)
    scan.plot(axes)
    assert axes[1].images[0].get_array().max() == 5 and axes[1].images[0].colorbar.ax.get_ylabel() == "hours"
    with pytest.raises(ValueError, match="rate"):
        Scan(Energy(0.1), 2, rate=0)


def test_a_scan_file_of_version_2_goes_on_to_the_result_that_it_would_have_had():
    """The file, and the lengths that it led to, were made with the release that wrote version 2."""
    scan = Scan.load(ROOT / "tests/data/scan_v2.npz")
    assert scan.rate is None and "Time" not in str(scan)
    whole_scan(scan, Instrument().chunks(12, np.random.default_rng(2)), [0, 0.4, 0], chunk=100)
    assert (scan.n.tolist(), scan.decisions.tolist()) == ([2082, 2647, 613], ["H0", "H1", "H0"])
