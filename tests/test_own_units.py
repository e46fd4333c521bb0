"""`plan` and `detect`, asked in hertz and seconds."""

import json
import math
import sys
from dataclasses import replace
from itertools import islice
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
from helpers import Z, binomial_se, write_csv
from instrument import Instrument
from scipy import stats

from oscar_lib import SPRT, Energy
from oscar_lib.models import Baseband, Cantilever
from oscar_methods import BalancedSignal, Telegraph
from oscar_tool import detect, generate, plan, quantities
from oscar_tool.cli import main

RATE = 43
SPIN = {"signal": "4mHz", "correlation_time": 0.76}
FLIP_PROB = (1 - math.exp(-1 / (RATE * 0.76))) / 2
NOISE_VAR = 4**2 * RATE / 2  # mHz², for 4 mHz/√Hz
PAIR = np.array(Baseband(4**2 / NOISE_VAR, FLIP_PROB, NOISE_VAR, rng=1).draw(20_000, 2))


def csv(path, pair=PAIR, unit="mHz", start=0):
    time = (start + np.arange(pair.shape[1])) / RATE
    names = [f"{name} ({unit})" if unit else name for name in "XY"[: len(pair)]]
    return write_csv(path, time, *pair, header=",".join(["time (s)", *names]))


def outcome(found):
    return {key: value for key, value in found.to_dict().items() if key not in ("parameters", "rate_source")}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("recordings")
    csv(folder / "run.csv")
    csv(folder / "bare.csv", unit="")
    csv(folder / "short.csv", PAIR[:, :100])
    csv(folder / "one.csv", PAIR[:1])
    np.save(folder / "untimed.npy", PAIR.T)
    return folder


@pytest.mark.parametrize("text", ["25mHz", "25 mHz/√Hz", "2.5e-2Hz/sqrt(Hz)", "25000uHz/rtHz", ".025 Hz/Hz^0.5"])
def test_a_density_may_be_written_in_many_ways(text):
    assert quantities.density("D", text).to("Hz") == 0.025


def test_times_and_angular_frequencies_are_converted():
    assert [quantities.seconds("T", time) for time in (0.76, "0.76", "760ms", "8 h")] == [0.76, 0.76, 0.76, 28_800]
    assert quantities.amplitude("A", "4mHz").to("rad/s") == pytest.approx(2 * math.pi * 0.004)
    assert quantities.amplitude("A", "4 mrad/s").to("mHz") == pytest.approx(4 / (2 * math.pi))


def test_detect_runs_the_statistic_that_the_figures_describe(folder):
    found = detect(folder / "run.csv", **SPIN)
    expected = SPRT(BalancedSignal(4.0, FLIP_PROB)).run(*PAIR)
    assert (found.decision, found.n, found.llr) == ("H1", expected.n, pytest.approx(expected.llr))
    assert found.signal_bounds.low < 4 < found.signal_bounds.high and not found.warnings
    assert found.snr == pytest.approx(4**2 / (found.noise_density**2 * RATE / 2))
    assert found.snr_bounds.high == pytest.approx(found.snr * (found.signal_bounds.high / 4) ** 2)
    assert all(words in str(found) for words in ("4 mHz or more", "0.76 s", "mHz/√Hz", "flip probability 0.0151"))
    stored = json.loads(json.dumps(found.to_dict(), allow_nan=False))
    assert outcome(detect(**stored["parameters"])) == outcome(found)


@pytest.mark.parametrize(
    ("unit", "size", "signal", "asked_size"),
    [("Hz", 1e-3, "4mHz", 1), ("rad/s", 2e-3 * math.pi, "0.004 Hz", 1e-3), ("", 1e-18, 4e-18, 1e-18)],
)
def test_the_answer_is_in_the_unit_of_the_question_whatever_the_files(unit, size, signal, asked_size, folder, tmp_path):
    expected = detect(folder / "run.csv", **SPIN)
    found = detect(csv(tmp_path / "a.csv", PAIR * size, unit), signal=signal, correlation_time="760ms")
    assert (found.n, found.llr) == (expected.n, pytest.approx(expected.llr, rel=1e-4))
    answers = np.array([found.signal, found.signal_bounds.high, found.noise_density]) / asked_size
    assert answers == pytest.approx([4, expected.signal_bounds.high, expected.noise_density], rel=1e-4)


def test_a_known_noise_variance_serves_the_other_tests(folder):
    found = detect(folder / "run.csv", **SPIN, test="telegraph", noise_var=NOISE_VAR)
    expected = SPRT(Telegraph(4**2 / NOISE_VAR, FLIP_PROB, NOISE_VAR)).run(PAIR[0])
    assert (found.n, found.llr) == (expected.n, pytest.approx(expected.llr))
    assert not detect(folder / "run.csv", signal=4, test="fisher", noise_var=NOISE_VAR).warnings


def test_what_is_ruled_out_is_said_in_the_same_units(tmp_path, rng):
    found = detect(csv(tmp_path / "a.csv", 5 * rng.standard_normal((2, 9000))), signal="4mHz", correlation_time="1,0.3")
    assert (found.ruled_out["min_signal"], found.ruled_out["correlation_times"]) == (4, [1, 0.3])
    assert found.signal_bounds.high <= 4 and found.ruled_out["min_snr"] == found.snr
    assert "correlation time of 0.3 or 1 s, in phase only" in str(found) and "equal flip rates" in str(found)


def test_noise_added_after_a_slow_filter_makes_a_run_doubtful_and_a_short_record_says_so(tmp_path, rng):
    noise, spin = next(Instrument(time_constant=100).chunks(0.76 * RATE, rng))
    pair = 10 * (noise + 0.4 * spin + 0.3 * rng.standard_normal(noise.shape))
    np.save(tmp_path / "long.npy", pair.T)
    found = detect(tmp_path / "long.npy", signal=4, correlation_time=0.76, rate=RATE)
    assert found.doubtful and any("digitiser" in warning for warning in found.warnings)
    for samples, is_short in ((42_000, True), (44_000, False)):  # 5,000 correlation times are 43,000 samples
        np.save(tmp_path / "quiet.npy", rng.standard_normal((samples, 2)))
        found = detect(tmp_path / "quiet.npy", signal=4, correlation_time=0.2, rate=RATE, pfa=1e-6)
        assert ("so short a record" in found.to_dict()["ruled_out_note"]) == is_short


def test_an_early_deadline_is_said_to_break_the_error_rates_and_the_remedy_exists(folder, monkeypatch):
    monkeypatch.setattr("oscar_methods.planning.measured_noise.MOST_TRIALS", 20)
    assert "error rates may not hold" in str(detect(folder / "short.csv", **SPIN, max_samples=50))
    found = plan(signal="4mHz", correlation_time=[0.3, 0.76], noise_density="4mHz", rate=RATE, max_samples=50)
    assert "allow more samples" in found.warnings[0] and "which is a correlation time of 0.3 s" in str(found)


def test_a_recording_too_short_to_measure_the_noise_claims_nothing(folder):
    found = detect(folder / "short.csv", **SPIN)
    assert found.decision == "undecided" and "not measured yet" in str(found)
    assert {found.to_dict()[key] for key in ("snr", "noise_density", "signal_bounds", "fixed_n", "remaining")} == {None}


def test_a_spin_that_is_faster_than_the_samples_is_warned_of(folder):
    assert "sample faster" in detect(folder / "short.csv", signal=4, correlation_time=0.9 / RATE).warnings[0]
    assert "sample faster" in plan(snr=1, correlation_time=0.9 / RATE, rate=RATE).warnings[0]
    assert not plan(snr=1, correlation_time=1.1 / RATE, rate=RATE).warnings


def test_a_scale_that_was_not_applied_matters_to_a_signal_with_a_unit(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for name, samples in zip("XY", PAIR[:, :500], strict=True):
            file.create_dataset(name, data=np.int16(100 * samples)).attrs.update(unit="mHz", gain=0.01)
    options = {"match_gains": True, "flip_prob": FLIP_PROB}
    with pytest.raises(ValueError, match="in doubt"):
        detect(tmp_path / "a.h5", signal="4mHz", **options)
    assert "gain" in detect(tmp_path / "a.h5", signal=400, **options).warnings[0]


def test_a_stream_and_a_resumed_run_give_the_result_of_the_whole_file(folder, tmp_path, monkeypatch):
    whole = detect(folder / "run.csv", **SPIN)
    for start, stop in ((0, 70), (70, 900), (900, 20_000)):
        piece = csv(tmp_path / "a.csv", PAIR[:, start:stop], start=start)
        resumed = detect(piece, signal="4mHz" if start else "0.004Hz", correlation_time=0.76, state=tmp_path / "s.json")
    assert outcome(resumed) == outcome(whole) and whole.n > 900
    with pytest.raises(ValueError, match=r"signal was 4\.0, is 5\.0"):
        detect(piece, signal="5mHz", correlation_time=0.76, state=tmp_path / "s.json")
    with (folder / "run.csv").open() as stream:
        monkeypatch.setattr(sys, "stdin", stream)
        assert outcome(detect("-", **SPIN)) == outcome(whole)


def test_a_control_with_another_gain_and_unit_serves_with_match_gains(folder, tmp_path):
    control = csv(tmp_path / "control.csv", 1.3e-3 * PAIR[1:], "Hz")
    found = detect(folder / "one.csv", **SPIN, control=control, match_gains=True)
    expected = SPRT(BalancedSignal(4.0, FLIP_PROB, match_gains=True)).run(*PAIR)
    assert (found.decision, found.n, found.llr) == ("H1", expected.n, pytest.approx(expected.llr))


@pytest.mark.parametrize(("stage", "rate"), [("frequency", 810), ("cantilever", 8000)])
def test_the_same_figures_describe_the_same_spin_behind_the_chain(stage, rate, tmp_path):
    """The cantilever is set up from the definitions, and the SNR that `detect` measures must be the planned one."""
    cantilever = Cantilever(rate, 0.27 * rate, 0.005, 0.3, 1 / (2 * 0.04), frequency_noise=0.06 * math.sqrt(rate / 2))
    chunks = cantilever.deviation(60 * rate, 1) if stage == "frequency" else cantilever.output(60 * rate, 1)
    np.save(tmp_path / "a.npy", np.concatenate(list(chunks)))
    options = {"signal": "300mHz", "correlation_time": 0.04, "stage": stage, "t_skip": 0.005, "rate": rate}
    found = detect(tmp_path / "a.npy", pfa=1e-100, **options)
    planned = plan(noise_density="60mHz", test="telegraph", trials=2, **options)
    # The variance of a mean of squares is 2 / count, and the last fit has seen half the samples or more.
    assert abs(math.log(found.snr / planned.snr)) < Z * math.sqrt(2 / (found.n / 2)) < math.log(1.25)
    assert found.noise_density == pytest.approx(60 * math.sqrt(planned.snr / found.snr), rel=0.01)
    assert 300 / 2 < found.signal_bounds.low < 300 < found.signal_bounds.high < 300 * 2
    assert list(found.flip_probs) == planned.flip_probs == [pytest.approx((1 - math.exp(-0.25)) / 2)]
    assert ["taken to be in Hz" in warning for warning in found.warnings] == [True] * (stage == "frequency")


def test_a_plan_from_a_density_is_that_for_the_derived_snr():
    found = plan(signal="4mHz", noise_density="0.004Hz", rate=RATE, test="energy")
    assert found.test == SPRT(Energy(4**2 / NOISE_VAR))
    assert (found.experiment.signal, found.experiment.noise_density, found.experiment.unit) == (4, 4, "mHz")
    assert "taken to be 4 mHz/√Hz" in plan(signal="4mHz", noise_density=4, rate=RATE, test="energy").warnings[0]


def test_a_plan_from_a_density_is_for_the_very_test_that_detect_runs(monkeypatch):
    """Only what the planner is asked is tested, as its answer would take seconds."""
    monkeypatch.setattr("oscar_methods.planning.plans.plan", lambda test, rate, noise, **_: (test, rate, noise))
    test, rate, noise = plan(**SPIN, noise_density="4mHz", rate=RATE)
    assert (test, rate, noise) == (SPRT(BalancedSignal(4.0, test.statistic.flip_prob)), RATE, pytest.approx(NOISE_VAR))
    assert test.statistic.flip_prob == pytest.approx(FLIP_PROB)


def test_the_weakest_signal_is_one_that_the_time_just_settles():
    options = {"noise_density": "25mHz", "rate": RATE, "test": "fisher"}
    found = plan(time="8h", **options)
    again = plan(signal=f"{found.experiment.signal}mHz", **options)
    assert 0.95 * 8 < max(again.h0.q95, again.h1.q95) / RATE / 3600 <= 8


def test_a_plan_from_a_pilot_comes_true_behind_a_lock_in(tmp_path, rng):
    """At 100 samples a second, behind four poles of 30 ms. The files are in volts, and the question in millivolts."""
    options = {"signal": "0.5mV", "correlation_time": 0.2, "pfa": 0.1, "pmiss": 0.1}
    chunks = Instrument(time_constant=3).chunks(20, rng)

    def saved(pair):
        np.savez(tmp_path / "a.npz", x=1e-3 * pair[0], y=1e-3 * pair[1], rate=100, unit="V")
        return tmp_path / "a.npz"

    planned = plan(like=saved(next(chunks)[0]), **options)
    assert planned.experiment.noise_density == pytest.approx(math.sqrt(2 / 100), rel=0.1) and not planned.warnings
    for outlook, level, wrong in ((planned.h0, 0.0, "H1"), (planned.h1, 0.5, "H0")):
        records = [noise + level * spin for noise, spin in islice(chunks, 3)]
        runs = [detect(saved(piece), **options) for record in records for piece in np.split(record, 16, axis=1)]
        lengths = [run.n for run in runs]
        assert abs(np.mean(lengths) - outlook.asn) < Z * math.hypot(stats.sem(lengths), outlook.asn_error)
        assert Z * stats.sem(lengths) < 0.4 * outlook.asn
        assert np.mean([run.decision == wrong for run in runs]) < 0.1 + Z * binomial_se(0.1, len(runs))


def test_a_pilot_shows_its_warnings_and_may_have_one_channel(folder, tmp_path, monkeypatch):
    """The plan itself is replaced, as it would take seconds and is not what is tested."""
    quick = plan(snr=1)

    def plan_quickly(test, rate, *, noise, warnings, **_):
        return replace(quick, measured_noise=SimpleNamespace(white_var=1.0), other_warnings=warnings)

    monkeypatch.setattr("oscar_methods.planning.plans.plan", plan_quickly)
    unequal = csv(tmp_path / "a.csv", PAIR * [[1.5], [1]])
    assert "--match-gains" in plan(like=unequal, **SPIN).other_warnings[0]
    assert not plan(like=unequal, match_gains=True, **SPIN).other_warnings
    assert ["--control" in warning for warning in plan(like=folder / "one.csv", **SPIN).other_warnings] == [True]


@pytest.mark.parametrize("suffix", ["csv", "npz", "h5"])
def test_a_generated_file_names_its_unit(suffix, tmp_path):
    about = generate(tmp_path / f"a.{suffix}", **SPIN, noise_density="0.004Hz", rate=RATE, samples=700, seed=1)
    assert [about[key] for key in ("snr", "flip_prob", "noise_var")] == pytest.approx([2 / RATE, FLIP_PROB, NOISE_VAR])
    found = detect(tmp_path / f"a.{suffix}", **SPIN)
    assert found.unit == "mHz" and not found.warnings


@pytest.mark.parametrize(
    ("command", "what_to_give"),
    [
        ("plan --signal 4mHz --snr 1", "--signal or --snr, not both"),
        ("plan --snr 1 --correlation-time 1 --flip-prob 0.1 --rate 1", "--correlation-time or --flip-prob, not both"),
        ("plan --signal 4mHz --rate 43", "give --noise-density"),
        ("plan --signal 4mHz --noise-density 25mHz", "give --rate"),
        ("plan --snr 1 --correlation-time 1", "give --rate"),
        ("plan --time 8h", "give --rate"),
        ("plan --time 8h --signal 4 --like run.csv", "leave out --signal"),
        ("plan --signal 4 --noise-density 25 --like run.csv", "--noise-density or --like, not both"),
        ("plan --snr 1 --noise-density 25 --rate 43", "give --signal instead"),
        ("plan --signal 4 --noise-density 25 --rate 43 --noise pink", "--like alone"),
        ("plan --signal 4 --noise-density 25mHz --rate 43", "give it one too"),
        ("plan --signal 4mHz --noise-density 25mV --rate 43", "give it in mHz"),
        ("plan --signal 4mHz --noise-density 625mHz^2/Hz --rate 43", "give the square root"),
        ("plan --signal 4mHz --correlation-time 0.76 --like short.csv", "at least 6,656 samples"),
        ("plan --signal 4 --like untimed.npy", "give --rate"),
        ("plan --signal 4 --like run.csv --test fisher", "leave out --test"),
        ("plan --snr 1 --channel X", "--like"),
        ("detect run.csv", "--signal"),
        ("detect run.csv --signal 4mV", "give it in mHz"),
        ("detect run.csv --signal 1e200", "between 1e-30 and 1e+30"),
        ("detect run.csv --signal 4 --correlation-time 1e12", "--correlation-time and the sample rate"),
        ("detect run.csv --signal 4,5", "positive number"),
        ("detect run.csv --signal 4 --correlation-time 1m", "give it in s, ms"),
        ("detect run.csv --signal 4 --correlation-time 1,0", "positive number"),
        ("detect run.csv --signal 4 --noise-density 25", "leave it out"),
        ("detect run.csv --signal 4 --test fisher", "give --noise-var"),
        ("detect run.csv --signal 4 --calibrate", "leave out --calibrate"),
        ("detect run.csv --signal 4 --cutoff 0.1", "give --snr"),
        ("detect run.csv --snr 1 --test fisher --match-gains", "--test balanced"),
        ("detect bare.csv --signal 4mHz", "bare number"),
        ("detect untimed.npy --signal 4 --correlation-time 1", "give --rate"),
        ("detect one.csv --signal 4mHz", "--control"),
        ("generate a.csv --signal 4mHz --snr 1", "not both"),
        ("generate a.csv --signal 4mV --stage frequency", "give it in Hz"),
    ],
)
def test_a_question_that_cannot_be_answered_gets_one_line(command, what_to_give, folder, capsys, monkeypatch):
    monkeypatch.chdir(folder)
    assert main(command.split()) == 2
    shown = capsys.readouterr()
    assert not shown.out and shown.err.count("\n") == 1 and what_to_give in shown.err
