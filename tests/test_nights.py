"""A run over several files, its confirmation, and slips of units, on the independent instrument."""

import errno
import json
import os
import sys
import threading
from contextlib import closing, suppress

import filelock
import numpy as np
import pytest
import stored_runs
from helpers import ROOT, Z, binomial_se, write_csv
from microscope import Microscope

from oscar_methods.lookalikes.findings import FALSE_SPIN
from oscar_tool import detect
from oscar_tool.analysis.diagnostics import Diagnosis
from oscar_tool.analysis.joins import Origins
from oscar_tool.analysis.wording import labelled
from oscar_tool.cli import main
from oscar_tool.readers.lines import Pipe

SPIN = {"signal": 4e-3, "correlation_time": 0.76, "rate": 43}
NOISE = 5e-3  # Hz/√Hz
SPREAD = NOISE * np.sqrt(43 / 2)


def night(rng, seconds=400, **instrument):
    return Microscope(**{"thermal": NOISE} | instrument).lock_in(seconds, rng)


def files(folder, pairs):
    for k, pair in enumerate(pairs, 1):
        np.save(folder / f"night{k}.npy", np.transpose(pair))
    return [folder / f"night{k + 1}.npy" for k in range(len(pairs))]


def outcome(found):
    return found.to_dict() | {"parameters": None}


def test_several_files_are_the_run_that_takes_them_in_turn(tmp_path, rng, capsys):
    paths = files(tmp_path, [night(rng, seconds, offsets=0.1) for seconds in (160, 200, 300)])
    options = SPIN | {"pfa": 1e-5, "match_gains": True}
    detect(paths[0], state=tmp_path / "s.json", **options)
    in_turn = [detect(path, state=tmp_path / "s.json") for path in paths[1:]]  # the options come from the state
    together = detect(paths, **options)
    assert outcome(together) == outcome(in_turn[-1]) and together.n > 160 * 43 and together.n_read == 660 * 43
    assert detect(**json.loads(json.dumps(together.to_dict()))["parameters"]).to_dict() == together.to_dict()
    assert outcome(detect([*paths, paths[0]], state=tmp_path / "t.json", **options)) == outcome(together)
    assert (tmp_path / "t.json").read_bytes() == (tmp_path / "s.json").read_bytes()
    words = ["detect", *map(str, paths), "--state", str(tmp_path / "t.json"), "--plot", str(tmp_path / "a.svg")]
    assert main(words) == 0 and capsys.readouterr().out == f"{together}\n"
    assert "3 files" in (tmp_path / "a.svg").read_text()


def test_a_faulty_file_is_named_and_those_before_it_are_kept(tmp_path, rng):
    good, bad = night(rng, 60), night(rng, 60)
    bad[0, 1000] = np.inf
    paths = files(tmp_path, [good, bad])
    detect(paths[0], state=tmp_path / "s.json", **SPIN)
    with pytest.raises(ValueError, match=r"in .*night2\.npy: .*infinite"):
        detect(paths, state=tmp_path / "t.json", **SPIN)
    assert (tmp_path / "t.json").read_bytes() == (tmp_path / "s.json").read_bytes()


def test_a_warning_from_reading_an_earlier_file_is_kept(tmp_path, rng):
    time = np.arange(4000) / 40
    rows = np.delete(np.arange(2000), slice(900, 950)), np.arange(2500, 4000)
    paths = [
        write_csv(tmp_path / f"{k}.csv", time[each], *rng.standard_normal((2, each.size)), header="time (s),x,y")
        for k, each in enumerate(rows)
    ]
    (warning,) = detect(paths, snr=0.01, allow_gaps=True).warnings  # the pause between the two is none
    assert warning.startswith(f"in {paths[0]}: ") and "gap" in warning


def test_a_resumed_run_answers_in_the_unit_that_was_typed_and_refuses_other_options(tmp_path, rng):
    def run(**options):
        path = write_csv(tmp_path / "a.csv", *night(rng, 30), header="X (Hz),Y (Hz)")
        return detect(path, state=tmp_path / "s.json", **options)

    run(**SPIN | {"signal": "8mHz", "response": 0.5})
    found = run()
    assert (found.signal, found.signal_unit, found.n_read, found.parameters["response"]) == (8, "mHz", 2580, 0.5)
    for other in ({"snr": 0.1}, {"response": 1}, {"match_gains": True}):
        with pytest.raises(ValueError, match="the state was made with other settings"):
            run(**other)


def test_new_offsets_are_no_drift_and_leave_the_evidence_as_it_is(tmp_path, rng):
    """The offsets are in X alone, where they would pass for a spin."""
    for _ in range(4):
        pairs = [night(rng, 200, shift=0) for _ in range(3)]
        options = SPIN | {"signal": 2e-3}
        small, large = (
            detect(
                files(tmp_path, [pair + np.array([[k * size * SPREAD], [0]]) for k, pair in enumerate(pairs)]),
                **options,
            )
            for size in (3, 300)
        )
        assert not small.warnings and not large.warnings
        assert (small.n, small.llr) == (large.n, pytest.approx(large.llr, abs=1e-6)) and small.n > 200 * 43


def test_a_record_that_is_cut_in_two_keeps_its_evidence_and_its_drift(tmp_path, rng):
    pair = night(rng, 1200, shift=0)
    pair[0] += np.cumsum(rng.normal(scale=0.02 * SPREAD, size=pair.shape[1]))
    options = SPIN | {"pfa": 1e-30, "pmiss": 1e-30}
    whole, cut = detect(pair, **options), detect(files(tmp_path, np.split(pair, 2, axis=1)), **options)
    assert cut.result == whole.result and "drift" in cut.warnings[0]


@pytest.mark.parametrize("has_clock", [True, False])
def test_the_spectrum_spans_files_that_are_short_or_follow_without_a_pause(has_clock, tmp_path, rng):
    columns = np.vstack([np.arange(17_200) / 43, night(rng)])
    parts = np.split(columns, 2 if has_clock else 20, axis=1)
    if has_clock:
        paths = [write_csv(tmp_path / f"{k}.csv", *part, header="time (s),x,y") for k, part in enumerate(parts)]
    else:
        paths = files(tmp_path, [part[1:] for part in parts])
    assert np.array_equal(detect(paths, **SPIN).spectrum.bins().ii, detect(columns[1:], **SPIN).spectrum.bins().ii)


def test_later_files_are_only_checked_and_the_one_that_brings_a_warning_is_named(tmp_path, rng):
    pairs = [night(rng, 600), night(rng, 600), night(rng, 3000), night(rng, 600)]
    pairs[2][0] += SPREAD * np.sin(np.arange(pairs[2].shape[1]) / 20)
    paths = files(tmp_path, pairs)
    first, clean, found = (detect(paths[:count], **SPIN) for count in (1, 2, 4))
    assert first.result == clean.result == found.result and first.decision == "H1" and not clean.warnings
    assert found.doubtful and found.warnings[0].endswith(f"(first seen with {paths[2]})")
    assert "only checked" in str(found)


def test_the_bounds_from_all_that_was_read_hold_and_are_narrower(rng):
    runs = [detect(night(rng, 3600, shift=5e-3, time_constant=0.03), **SPIN) for _ in range(30)]
    outside = [not run.signal_bounds_all.low < 5e-3 < run.signal_bounds_all.high for run in runs]
    assert np.mean(outside) < 0.05 + Z * binomial_se(0.05, 30)
    at_decision, from_all = np.mean(
        [[each.high - each.low for each in (run.signal_bounds, run.signal_bounds_all)] for run in runs], axis=0
    )
    assert from_all < at_decision / 2 and "From all read" in str(runs[0])


@pytest.mark.parametrize("options", [{}, {"test": "telegraph", "noise_var": SPREAD**2}])
def test_the_bounds_from_all_that_was_read_do_not_depend_on_where_the_test_stopped(options, rng):
    pair = night(rng, 2000)
    early, late = (detect(pair, pfa=pfa, **SPIN | options) for pfa in (0.1, 1e-4))
    assert early.n < late.n and early.signal_bounds_all == late.signal_bounds_all is not None
    assert detect(pair[:, : early.n], pfa=0.1, **SPIN | options).signal_bounds_all is None


def streamed(pair, monkeypatch, **options):
    """`detect` on standard input, which is a pipe."""
    reader, writer = os.pipe()

    def write():
        with suppress(BrokenPipeError), open(writer, "wb") as pipe:
            np.savetxt(pipe, pair.T, fmt="%.6g", delimiter=",", header="x,y", comments="")

    (thread := threading.Thread(target=write)).start()
    with open(reader) as stream:
        monkeypatch.setattr(sys, "stdin", stream)
        found = detect("-", **SPIN | options)
    thread.join()
    return found


def test_a_spin_in_a_stream_is_provisional_until_it_is_confirmed(monkeypatch, rng):
    pair = night(rng, 6000, shift=8e-3)
    stopped, confirmed = (streamed(pair, monkeypatch, confirm=confirm) for confirm in (False, True))
    assert stopped.decision == "H1" and stopped.to_dict()["provisional"] and "--confirm" in str(stopped)
    assert confirmed.result == stopped.result and not confirmed.provisional
    assert 10 * stopped.n <= confirmed.n_read < pair.shape[1]
    enough = 10 * stopped.n
    assert [detect(pair[:, :n], confirm=True, **SPIN).provisional for n in (enough - 1, enough)] == [True, False]


def test_a_confirmation_ends_with_its_control(monkeypatch, rng):
    pair = night(rng, 6000, shift=8e-3)
    enough = 3 * detect(pair, **SPIN).n
    pair[0, -1000] = np.inf  # which would be refused, if the stream were read that far
    found = streamed(pair, monkeypatch, confirm=True, control=pair[1, :enough])
    assert found.provisional and found.n_read == enough


def test_no_spin_needs_no_confirmation(monkeypatch, rng):
    found = streamed(night(rng, 6000, shift=0), monkeypatch, confirm=True)
    assert found.decision == "H0" and not found.provisional and found.n_read < 10 * found.n


@pytest.mark.parametrize("name", stored_runs.CASES)
@pytest.mark.parametrize("repeats_options", [True, False])
def test_a_state_of_format_3_goes_on_to_the_result_that_it_would_have_had(name, repeats_options, tmp_path):
    stored = json.loads((ROOT / "tests/data/states_v3.json").read_text())[name]
    assert stored["state"]["format_version"] == 3
    (state := tmp_path / "s.json").write_text(json.dumps(stored["state"]))
    options = stored_runs.CASES[name][0] if repeats_options else {}
    found = detect(stored_runs.write(tmp_path, name, 1), state=state, **options).to_dict()
    for key, value in stored["result"].items():
        assert found[key] == (pytest.approx(value, rel=1e-6) if isinstance(value, float | dict) else value), key
    assert json.loads(state.read_text())["format_version"] == 4


def test_a_state_of_format_3_goes_on_unbroken_where_the_offsets_jump(tmp_path, rng):
    stored = json.loads((ROOT / "tests/data/states_v3.json").read_text())["undecided"]["state"]
    (state := tmp_path / "s.json").write_text(json.dumps(stored))
    pairs = [rng.normal(offset, 20, (2, 2000)) for offset in (0, 100)]
    paths = [write_csv(tmp_path / f"{k}.csv", *pair, header="X (mHz),Y (mHz)") for k, pair in enumerate(pairs)]
    found = detect(paths, state=state)
    state.write_text(json.dumps(stored))
    assert found.result == detect(write_csv(paths[0], *np.hstack(pairs), header="X (mHz),Y (mHz)"), state=state).result


def test_a_state_that_cannot_be_locked_is_warned_of(tmp_path, monkeypatch, rng):
    def refuse(*_, **__):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(filelock.FileLock, "acquire", refuse)
    assert "cannot be locked" in detect(night(rng, 30), state=tmp_path / "s.json", **SPIN).warnings[0]


@pytest.mark.parametrize(("signal", "unit"), [("4Hz", "mHz"), ("4MHz", "mHz"), (300, "V")])
def test_a_signal_far_above_the_record_gives_no_confident_answer(signal, unit, tmp_path, rng):
    pair = night(rng, 60, thermal=0.025) * (1000 if unit == "mHz" else 1)
    path = write_csv(tmp_path / "a.csv", *pair, header=f"X ({unit}),Y ({unit})")
    found = detect(path, **SPIN | {"signal": signal})
    assert found.doubtful and "check the unit of --signal" in found.warnings[0]
    assert not detect(path, **SPIN | {"signal": 5 * pair.std()}).warnings


def test_a_few_samples_say_nothing_of_the_spread():
    assert not detect(([1.0, 1.02, 0.99], [0.3, -1.2, 0.8]), signal=1, flip_prob=0.04).warnings


@pytest.mark.parametrize("options", [{}, {"test": "telegraph", "noise_var": SPREAD**2}])
def test_a_record_that_is_too_short_for_the_correlation_time_says_so(options, rng):
    found = detect(night(rng, 600), **SPIN | options | {"correlation_time": 760})
    assert any("check the unit of --correlation-time" in warning for warning in found.warnings)
    assert ["lasts only" in str(detect(night(rng, time), **SPIN).warnings) for time in (14, 16)] == [True, False]


def test_a_comma_in_a_correlation_time_is_understood_or_refused(rng):
    pair = night(rng, 10)
    for text in ("1,5s", "100,300ms"):
        with pytest.raises(ValueError, match="ambiguous"):
            detect(pair, **SPIN | {"correlation_time": text})
    for text in ("1,5", "1s,5000ms", "1.0,5s"):
        assert detect(pair, **SPIN | {"correlation_time": text}).correlation_times == (1, 5)


def test_the_report_names_its_test_and_an_option_without_effect(rng):
    pair = night(rng, 10)
    assert "by the fisher test\n" in str(detect(pair, snr=0.1))
    assert "--flip-prob has no effect" in str(detect(pair, snr=0.1, flip_prob=0.04))
    assert "no effect" not in str(detect(pair, snr=0.1, flip_prob=0.04, test="balanced"))


def test_a_unit_is_named_once():
    assert [labelled(name, "Hz") for name in ("X (Hz)", "X [Hz]", "X_Hz", "X")] == [
        "X (Hz)",
        "X [Hz]",
        "X_Hz",
        "X (Hz)",
    ]


def test_a_warning_keeps_its_file_when_the_decision_comes():
    before, after = Diagnosis("undecided"), Diagnosis("H0")
    for diagnosis in (before, after):
        diagnosis.add("X has a line at 3 Hz", FALSE_SPIN)
    origins = Origins("two.csv").followed_by("three.csv", before.warnings)
    assert origins.named(after.warnings)[0].endswith("(first seen with two.csv)")


@pytest.mark.parametrize(("factor", "is_warned_of"), [(1e-3, True), (0.1, True), (3.16, True), (1.5, False)])
def test_a_file_on_another_scale_makes_the_answer_doubtful(factor, is_warned_of, tmp_path, rng):
    first, second = files(tmp_path, [night(rng, 30), factor * night(rng)])
    detect(first, **SPIN, state=tmp_path / "s.json")
    for _ in range(2):  # the state keeps the warning
        found = detect(second, state=tmp_path / "s.json", rate=43)
        assert any("from one file to the next" in warning for warning in found.warnings) == is_warned_of
        assert found.doubtful or not is_warned_of


def test_a_signal_that_is_a_thousand_times_too_small_is_warned_of(rng):
    found = detect(tuple(night(rng, 100)), **SPIN | {"signal": 4e-6})
    assert found.decision == "undecided" and "check the unit of --signal" in found.warnings[0]


def test_errors_about_a_state_say_what_to_do(tmp_path, rng):
    pair, state = tuple(night(rng, 30)), tmp_path / "s.json"
    with pytest.raises(ValueError, match=r"there is no state .* to go on from"):
        detect(pair, state=state)
    detect(pair, **SPIN, state=state)
    with pytest.raises(ValueError, match="give all the files again with a new state"):
        detect(pair, **SPIN, state=state, match_gains=True)


def test_a_finished_stream_takes_nothing_from_the_next_that_gets_its_descriptor():
    reader, first_writer = os.pipe()
    with closing(Pipe(reader)) as pipe:
        os.write(first_writer, b"1")
        assert pipe(10) == b"1"
    second_reader, second_writer = os.pipe()
    os.dup2(second_reader, reader)
    os.write(second_writer, b"2")
    with suppress(BrokenPipeError):
        os.write(first_writer, b"3")  # ends the read that may be under way
    assert b"2" not in (pipe(0.1) or b"") + (pipe(0.1) or b"") and os.read(reader, 1) == b"2"
    for descriptor in (reader, first_writer, second_reader, second_writer):
        os.close(descriptor)
