import json

import numpy as np
import pytest
from helpers import ROOT, Z, binomial_se, seldom, shared, write_csv
from scipy.signal import lfilter

from oscar_lib import SPRT, Energy, Fisher
from oscar_lib.models import Baseband
from oscar_methods import Bank, Telegraph
from oscar_tool import detect, generate
from oscar_tool.analysis import checkpoint
from oscar_tool.analysis.pipeline import Pipeline
from oscar_tool.analysis.settings import Settings

OPTIONS = {
    "energy": ({"noise_var": 1.0}, Energy(0.1)),
    "fisher": ({}, Fisher(0.1)),
    "telegraph": ({"test": "telegraph", "flip_prob": 0.04, "noise_var": 1.0}, Telegraph(0.1, 0.04)),
    "bank": ({"test": "bank"}, Bank.grid(0.1, noise_var=None)),
}


def saved(tmp_path, *channels, name="data.npy"):
    np.save(tmp_path / name, np.column_stack(channels))
    return tmp_path / name


@pytest.mark.parametrize("name", OPTIONS)
@pytest.mark.parametrize("scale", [1, 1e-12, 1e12])
def test_detect_is_the_sprt_in_any_unit(name, scale, tmp_path):
    (options, statistic), data = OPTIONS[name], Baseband(0.1, rng=1).draw(30_000, 2)
    options = {key: value * scale**2 if key == "noise_var" else value for key, value in options.items()}
    found = detect(write_csv(tmp_path / "a.csv", *(scale * x for x in data)), snr=0.1, rate=50, **options)
    expected = SPRT(statistic).run(*data[: statistic.channels])
    assert (found.decision, found.n, found.llr) == (expected.decision, expected.n, pytest.approx(expected.llr))
    assert found.seconds == found.n / 50 and not found.warnings
    assert detect(**json.loads(json.dumps(found.to_dict()))["parameters"]).to_dict() == found.to_dict()
    assert (found.rate, found.rate_source) == (50, "--rate")


@pytest.mark.parametrize(("stage", "suffix"), [("baseband", "txt"), ("frequency", "h5"), ("cantilever", "npz")])
@pytest.mark.parametrize("spin", [False, True])
def test_generated_files_round_trip(stage, suffix, spin, tmp_path):
    path, chain = tmp_path / f"a.{suffix}", {} if stage == "baseband" else {"t_skip": 0.00613}
    about = generate(path, stage=stage, snr=1.0, spin=spin, seed=1, **chain)
    found = detect(path, stage=stage, snr=0.8, pfa=1e-9, pmiss=1e-9, **chain)
    assert found.decision == ("H1" if spin else "H0") and not found.warnings
    assert abs(np.log1p(found.snr_estimate[0]) - np.log(1 + spin)) < Z * 2 / np.sqrt(found.n)
    assert found.seconds == pytest.approx(found.n * (2 * 0.00613 if chain else 1 / about["rate"]), rel=0.01)


def test_an_undecided_recording_says_how_much_more(tmp_path, rng):
    found = detect(saved(tmp_path, *rng.standard_normal((2, 100))), snr=0.01, rate=10)
    more = found.to_dict()["remaining"]
    assert found.decision == "undecided" and "Still to expect" in str(found)
    assert more["h0"]["n"] == pytest.approx(8 * 3.74 / 0.01**2, rel=0.1)
    assert more["h1"]["seconds"] == more["h1"]["n"] / 10


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"channel": "i", "quadrature": "dead"}, "'dead' is constant"),
        ({"channel": "time", "noise_var": 1}, "time or index"),
        ({"channel": "nope"}, "there are 'i', 'q', 'dead'"),
        ({"channel": "q"}, "--quadrature"),
        ({"test": "energy"}, "--noise-var"),
        ({"test": "telegraph"}, "--flip-prob"),
        ({"stage": "frequency"}, "--t-skip"),
        ({"stage": "frequency", "t_skip": 0.001}, "t_skip must span"),
        ({"stage": "cantilever", "t_skip": 0}, "t_skip must be positive"),
        ({"stage": "cantilever", "t_skip": 1, "out_rate": 0}, "out_rate must be positive"),
        ({"cutoff": 5}, "cutoff"),
        ({"cutoff": 0.001}, "too short"),
        ({"snrr": 1}, "unknown option"),
    ],
)
def test_refusals(options, cause, tmp_path, rng):
    path = write_csv(
        tmp_path / "a.csv", np.arange(500) / 100, *rng.normal(size=(2, 500)), np.zeros(500), header="time,i,q,dead"
    )
    with pytest.raises(ValueError, match=cause):
        detect(path, snr=0.1, **options)


def test_a_fault_matters_only_in_a_tested_channel_but_anywhere_in_it(tmp_path, rng):
    i, q = rng.standard_normal((2, 600_000))
    q[-1] = np.nan
    assert detect(saved(tmp_path, i, q), snr=1, noise_var=1).n < 1000
    with pytest.raises(ValueError, match="sample 600,000"):
        detect(saved(tmp_path, i, q), snr=1)


def warnings_on(i, q, design=0.05, **options):
    settings = Settings(snr=design, **options)
    pipeline = Pipeline(settings, settings.sprt(), None)
    pipeline.update([np.ascontiguousarray(i), np.ascontiguousarray(q)])
    return " ".join(pipeline.diagnose(["i", "q"]).warnings)


SPOILERS = {
    "correlated": lambda x: lfilter([0.95], [1, -0.3], x),
    "steady": lambda x: x * np.linspace(0.7, 1.2, x.shape[1]),
    "drifts": lambda x: x + 0.25 * np.sin(np.arange(x.shape[1]) / 600),
    "offset": lambda x: x + 0.2,
    "spike": lambda x: x + 9 * (np.arange(x.shape[1]) == 4000),
    "clipped": lambda x: np.clip(x, -2.5, 2.5),
    "quantised": np.round,
    "contradicts": lambda x: 1.1 * x,
}


@pytest.mark.parametrize("fault", SPOILERS)
def test_each_broken_assumption_is_named(fault, rng):
    assert fault.replace("drifts", "correlated") in warnings_on(
        *SPOILERS[fault](rng.standard_normal((2, 8000))), noise_var=1.0
    )


def test_a_frequency_jump_is_named_although_the_raw_samples_have_no_outlier(tmp_path, rng):
    frequency = rng.standard_normal(20_000) + 4 * (np.arange(20_000) > 10_035)
    found = detect(saved(tmp_path, frequency), snr=0.5, stage="frequency", rate=1, t_skip=50)
    assert any("in-phase channel has a spike" in warning for warning in found.warnings)


def test_bad_quadrature_channels_are_named(rng):
    i, q = rng.standard_normal((2, 5000))
    assert "identical" in warnings_on(i, i)
    assert "swapped" in warnings_on(i, 1.2 * q)


@pytest.mark.parametrize("options", [{}, {"noise_var": 1.0}, {"test": "telegraph", "flip_prob": 0.04}])
@pytest.mark.parametrize(("snr", "design", "shortest"), [(0, 0.05, 20), (0.05, 0.05, 20), (1, 1, 20), (1, 0.05, 200)])
def test_clean_data_seldom_warns(options, snr, design, shortest, rng):
    """A far stronger spin than assumed needs time to flip: until then, it is an offset."""

    def is_warned():
        n = int(np.exp(rng.uniform(np.log(shortest), np.log(20_000))))
        grain = rng.choice([1e-9, 0.01, 0.1])  # a fine converter is clean too
        data = np.round(np.array(Baseband(snr, rng=rng).draw(n, 2)) / grain) * grain
        return bool(warnings_on(*data, design, **options))

    assert seldom(is_warned)


def test_real_coloured_noise_keeps_the_fisher_tests_false_alarm_rate(tmp_path):
    noise, alarms = np.loadtxt(shared("recordings/ocxo_frequency.txt")), []
    for t_skip in (2.5, 4, 5.3, 8):
        for part in np.array_split(noise, 20):
            path = saved(tmp_path, part)
            alarms.append(detect(path, snr=2, stage="frequency", rate=1, t_skip=t_skip).decision == "H1")
    assert np.mean(alarms) < 0.02 + Z * binomial_se(0.02, len(alarms))


RUNS = {
    "baseband": {"snr": 0.03, "noise_var": 1.0},
    "filtered": {"snr": 0.2, "cutoff": 0.3},
    "bank": {"snr": 0.01, "test": "bank"},
    "filters": {"snr": 0.02, "test": "bank", "bank_of": "filters", "noise_var": 1.0},
    "frequency": {"snr": 0.1, "stage": "frequency", "t_skip": 0.0053, "test": "telegraph", "flip_prob": 0.04},
    "cantilever": {"snr": 0.1, "stage": "cantilever", "t_skip": 0.0053, "cutoff": 1.0},
}


def outcome(found):
    return {key: value for key, value in found.to_dict().items() if key != "parameters"}


@pytest.mark.parametrize("name", RUNS)
def test_a_run_in_pieces_is_the_unbroken_run(name, tmp_path):
    options, whole = RUNS[name], tmp_path / "whole.npy"
    about = generate(whole, stage=options.get("stage", "baseband"), snr=0.02, t_skip=0.0053, samples=90_000, seed=1)
    options = options | {"rate": about["rate"]}
    for k, part in enumerate(np.split(np.load(whole), [7, 1500, 5001, 40_000])):
        for repeat in ("a", "b"):  # the same samples under another name count once
            found = detect(saved(tmp_path, part, name=f"{k}{repeat}.npy"), state=tmp_path / "state.json", **options)
    assert outcome(found) == outcome(detect(whole, **options))
    assert found.n > 50


def test_a_growing_file_goes_on_and_an_edited_one_is_refused(tmp_path, rng):
    x, options = rng.standard_normal(3000), {"snr": 0.01, "noise_var": 1.0, "state": tmp_path / "s.json"}
    assert [detect(saved(tmp_path, x[:n]), **options).n for n in (30, 1000, 1000, 2000)] == [30, 1000, 1000, 2000]
    before = options["state"].read_bytes()
    for samples, change, cause in (
        (np.r_[x[:500], x[501:]], {}, "differs"),
        (x[:900], {}, "shorter"),
        (x, {"snr": 0.02}, "snr was 0.01"),
        (np.r_[rng.standard_normal(600_000), np.nan, 1.0], {}, "no number"),
        (np.ones(50), {}, "constant"),
    ):
        with pytest.raises(ValueError, match=cause):
            detect(saved(tmp_path, samples), **options | change)
        assert options["state"].read_bytes() == before


def test_time_stamps_show_overlaps_and_gaps_between_files(tmp_path, rng):
    t, x = np.arange(900) / 10, rng.standard_normal(900)

    def run(start, stop):
        path = write_csv(tmp_path / "a.csv", t[start:stop], x[start:stop], header="time,x")
        return detect(path, snr=0.01, noise_var=1.0, state=tmp_path / "s.json")

    run(0, 300)
    for start in (250, 299):
        with pytest.raises(ValueError, match="overlap"):
            run(start, 600)
    assert not run(300, 600).warnings
    assert not run(601, 900).warnings
    with pytest.raises(ValueError, match="overlap"):
        run(100, 200)


def test_swapped_columns_do_not_continue_a_run(tmp_path, rng):
    def run(header):
        path = write_csv(tmp_path / "a.csv", *rng.standard_normal((2, 99)), header=header)
        return detect(path, snr=0.01, state=tmp_path / "s.json")

    assert [run("a,b").n, run("").n, run("a,b").n] == [99, 198, 297]
    with pytest.raises(ValueError, match="channels were"):
        run("b,a")


@pytest.mark.parametrize("samples", [100_000, 4000])  # the shorter is held by the lock-in to the very end
def test_a_wrong_carrier_is_named(samples, tmp_path):
    generate(tmp_path / "z.npz", stage="cantilever", readout_noise=1e-3, samples=samples, seed=1)
    found = detect(tmp_path / "z.npz", snr=0.5, stage="cantilever", t_skip=0.005, carrier=8000)
    assert any("no steady oscillation" in warning for warning in found.warnings)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda text: text[:-50], "damaged"),
        (lambda text: text.replace('"n": 200', '"n": 201'), "checksum"),
        (lambda text: text.replace('"format_version": 4', '"format_version": 5'), "version 5"),
        (lambda text: "[]", "not a state file"),
    ],
)
def test_bad_state_files_are_refused_and_left_alone(spoil, cause, tmp_path, rng):
    path, state = saved(tmp_path, rng.standard_normal(200)), tmp_path / "s.json"
    detect(path, snr=0.01, noise_var=1.0, state=state)
    state.write_text(text := spoil(state.read_text()))
    with pytest.raises(ValueError, match=cause):
        detect(path, snr=0.01, noise_var=1.0, state=state)
    assert state.read_text() == text


def stored_run(start, stop):
    """The samples behind tests/data/state_v1.json, which holds the first 4500. No random generator: it could change."""
    k = np.arange(start, stop)
    return np.cos(2 * np.pi * 0.27 * k) + 0.01 * (k * k % 1009 / 1009 - 0.5)


STORED = {"snr": 0.05, "test": "bank", "stage": "cantilever", "rate": 1000, "t_skip": 0.032, "cutoff": 2.0}


def test_a_state_of_format_1_still_continues(tmp_path):
    state = tmp_path / "s.json"
    state.write_bytes((ROOT / "tests/data/state_v1.json").read_bytes())
    resumed = detect(saved(tmp_path, stored_run(4500, 9000)), state=state, **STORED)
    as_released = 45, pytest.approx(-0.65593158341466, rel=1e-9), 8880  # how version 0.1.0 went on
    assert (resumed.n, resumed.llr, resumed.input_samples) == as_released
    assert json.loads(state.read_text())["format_version"] == 4


def test_a_setting_that_a_state_lacks_has_its_default(tmp_path, rng):
    options = {"snr": 0.01, "noise_var": 1.0, "state": tmp_path / "s.json"}
    detect(saved(tmp_path, rng.standard_normal(100)), **options)
    whole = json.loads(options["state"].read_text())
    del whole["settings"]["pfa"]
    body = {key: value for key, value in whole.items() if key not in ("format", "format_version", "version", "sha256")}
    options["state"].write_text(json.dumps(whole | {"sha256": checkpoint._digest(body)}))
    with pytest.raises(ValueError, match=r"pfa was 0\.02, is 0\.1"):
        detect(saved(tmp_path, rng.standard_normal(100)), pfa=0.1, **options)
    assert detect(saved(tmp_path, rng.standard_normal(100)), **options).n == 200
