"""`detect` on a lab's noise: `Balanced`, an unknown phase, a control, and the warnings that go with them."""

import json

import numpy as np
import pytest
from helpers import Z, binomial_se, shared, write_csv

from oscar_lib import SPRT
from oscar_lib.models import Baseband
from oscar_lib.noise import NOISES
from oscar_methods import Balanced, Bank
from oscar_tool import detect, generate
from oscar_tool.analysis.pipeline import Pipeline
from oscar_tool.analysis.settings import Settings
from oscar_tool.cli import main
from oscar_tool.options import build_parser

BALANCED = {"test": "balanced", "snr": 0.1, "flip_prob": 0.04}


def saved(path, *channels):
    np.save(path, np.column_stack(channels))
    return path


def warnings_on(i, q, **options):
    settings = Settings(**BALANCED | options)
    pipeline = Pipeline(settings, settings.sprt(), None)
    pipeline.update([np.ascontiguousarray(i), np.ascontiguousarray(q)])
    return " ".join(pipeline.diagnose(["i", "q"]).warnings)


@pytest.mark.parametrize("flip_prob", [0.04, (0.01, 0.1), None])
def test_detect_runs_one_balanced_or_a_bank_in_any_number_of_pieces(flip_prob, tmp_path):
    data, options = Baseband(0.1, rng=1, noise="lockin").draw(40_000, 2), BALANCED | {"flip_prob": flip_prob}
    whole = detect(saved(tmp_path / "all.npy", *data), **options)
    bank = Bank.grid(0.1, flip_prob or (0.001, 0.003, 0.01, 0.03, 0.1), [1], member=Balanced)
    assert whole.result.llr == SPRT(bank).run(*data).llr and whole.decision == "H1" and not whole.warnings
    for k, part in enumerate(np.split(np.column_stack(data), [70, 3001, 17_000])):
        resumed = detect(saved(tmp_path / f"{k}.npy", part), state=tmp_path / "s.json", **options)
    assert resumed.to_dict() | {"parameters": None} == whole.to_dict() | {"parameters": None}
    assert np.array_equal(resumed.evidence, whole.evidence)
    assert detect(**json.loads(json.dumps(whole.to_dict()))["parameters"]).to_dict() == whole.to_dict()


def test_the_evidence_lies_on_the_statistics_path(tmp_path):
    data = Baseband(0, rng=1).draw(70_001, 2)
    found = detect(saved(tmp_path / "a.npy", *data), snr=1e-3, test="bank")
    n, llr = found.evidence
    assert 128 < n.size < 260 and np.array_equal(llr[1:], found.test.statistic.llr(*data)[n[1:].astype(int) - 1])


@pytest.mark.parametrize("name", ["correlated", "lockin", "offset", "drift", "pink", "spikes"])
def test_warnings_that_balanced_cures_name_it(name):
    assert "--test balanced" in warnings_on(*Baseband(0, rng=1, noise=name).draw(60_000, 2), test="fisher", snr=0.01)


@pytest.mark.parametrize("name", NOISES)
def test_balanced_is_not_warned_of_what_it_withstands(name, rng):
    lengths = np.geomspace(200, 30_000, 60).astype(int)
    records = (Baseband(rng.choice([0, 0.1, 2]), rng=rng, noise=name).draw(n, 2) for n in lengths)
    warned = [bool(warnings_on(*data, any_phase=k % 2 == 1)) for k, data in enumerate(records)]
    assert np.mean(warned) < 0.005 + Z * binomial_se(0.005, lengths.size)


@pytest.mark.parametrize("phase_deg", [-60, 45])
def test_a_turned_spin_is_named_as_such_and_found_with_its_angle(phase_deg, tmp_path):
    generate(path := tmp_path / "a.npy", snr=0.1, phase_deg=phase_deg, samples=40_000, seed=1)
    for options in ({}, {"noise_var": 1.0}, {"test": "bank"}):
        (warning,) = detect(path, snr=0.1, **options).warnings
        assert "--any-phase" in warning and abs(float(warning.split("phase of ")[1].split("°")[0]) - phase_deg) < 10
    found = detect(path, snr=0.1, any_phase=True, pfa=1e-6)
    assert found.decision == "H1" and not found.warnings and "Phase" in str(found)
    assert abs(found.to_dict()["phase_deg"] - phase_deg) < Z * found.to_dict()["phase_deg_se"] < 30


def test_no_spin_says_what_was_ruled_out(tmp_path):
    generate(path := tmp_path / "a.npy", spin=False, samples=60_000, seed=1)
    assert "an SNR of 0.2 or more, at any flip rate, in phase only" in str(detect(path, snr=0.2))
    found = detect(path, snr=0.2, flip_prob=(0.1, 0.01), any_phase=True)
    assert "flip probability of 0.01 or 0.1 per sample, at any phase" in str(found) and "SNR 0 to" in found.caption
    assert found.to_dict()["snr_bounds"] == {"low": 0, "high": pytest.approx(0.11, abs=0.09), "level": 0.95}


def test_a_deadline_rules_nothing_out_unless_it_was_calibrated_for(tmp_path):
    np.save(path := tmp_path / "a.npy", np.resize([0.9, -0.9, 0.95], 300))
    forced, planned = (detect(path, snr=1.0, noise_var=1.0, max_samples=n, calibrate=n > 9) for n in (9, 72))
    assert forced.result.truncated and forced.decision == "H0" and forced.ruled_out is None
    assert "miss rate does not hold" in str(forced) and planned.ruled_out["min_snr"] == 1


@pytest.mark.parametrize(("at", "size"), [(30, 100), (300, 100), (300, 1e4)])
def test_one_glitch_does_not_move_the_bounds(at, size, tmp_path):
    i, q = Baseband(0.1, rng=1).draw(30_000, 2)
    q[at] += size
    bounds = detect(saved(tmp_path / "a.npy", i, q), pfa=1e-4, pmiss=1e-4, **BALANCED).snr_bounds
    assert 0 < bounds.low < 0.1 < bounds.high < 0.5


@pytest.mark.parametrize(("rate", "carrier"), [(3001, 700), (8000, 300)])
def test_a_slow_lock_in_gives_any_phase_no_false_spin(rate, carrier, tmp_path):
    generate(
        path := tmp_path / "z.npz",
        stage="cantilever",
        rate=rate,
        carrier=carrier,
        spin=False,
        samples=150 * rate,
        seed=1,
    )
    options = BALANCED | {"stage": "cantilever", "t_skip": 0.005, "snr": 0.6, "pfa": 1e-3}
    found = detect(path, any_phase=True, **options)
    assert found.decision == "H0" and not found.warnings and not detect(path, **options).warnings


def test_a_control_is_the_second_channel_and_is_used_once(tmp_path):
    i, q = Baseband(0.02, rng=1).draw(3000, 2)
    options = BALANCED | {"snr": 0.02, "control": write_csv(tmp_path / "c.csv", 1000 * q, header="x (mV)")}
    expected = SPRT(Balanced(0.02, 0.04)).run(i, q)
    assert detect(write_csv(tmp_path / "a.csv", i, header="x (V)"), **options).llr == pytest.approx(expected.llr)
    options["state"] = tmp_path / "s.json"
    for part in (i[:1000], i[:1000], i[1000:]):
        found = detect(write_csv(tmp_path / "a.csv", part, header="x (V)"), **options)
    assert (found.n, found.llr) == (3000, pytest.approx(expected.llr))
    before, more = options["state"].read_bytes(), write_csv(tmp_path / "b.csv", -i, header="x (V)")
    for change, cause in (({}, "control ends after 3,000"), ({"control": None}, "with --control")):
        with pytest.raises(ValueError, match=cause):
            detect(more, **options | change)
    assert options["state"].read_bytes() == before
    assert detect(more, **options | {"control": saved(tmp_path / "new.npy", -q)}).n == 6000


def test_a_short_control_is_named_and_a_faulty_one_refused(tmp_path, rng):
    t, (x, y) = np.arange(900) / 10, rng.standard_normal((2, 900))
    path = write_csv(tmp_path / "a.csv", t, x, header="time,x")
    found = detect(path, snr=0.01, control=saved(tmp_path / "c.npy", y[:500]))
    assert found.n == 500 and "control ends after 500" in found.warnings[0]
    for columns, options, cause in (
        ((2 * t, y), {}, "in the control: it is sampled at 5 Hz"),
        ((t, np.where(t == 80, np.nan, y)), {}, "in the control: .* no number"),
        ((t, y), {"noise_var": 1}, "without --noise-var"),
        ((t, y), {"any_phase": True}, "without --quadrature or --any-phase"),
    ):
        with pytest.raises(ValueError, match=cause):
            detect(path, snr=0.01, control=write_csv(tmp_path / "c.csv", *columns, header="time,x"), **options)


@pytest.mark.parametrize("spin", [False, True])
def test_a_control_goes_through_a_chain_of_its_own(spin, tmp_path):
    chain = {"stage": "cantilever", "t_skip": 0.005, "rate": 8000, "snr": 1.0}
    generate(tmp_path / "a.npy", spin=spin, carrier=2200, samples=80_000, seed=1, **chain)
    generate(tmp_path / "c.npy", spin=False, carrier=2100, samples=80_000, seed=2, **chain)
    found = detect(tmp_path / "a.npy", control=tmp_path / "c.npy", pfa=1e-4, pmiss=1e-4, **chain)
    assert found.decision == ("H1" if spin else "H0") and not found.warnings


def test_the_real_telegraph_signal_is_found_against_the_real_control(capsys):
    signal, control = (str(shared(f"recordings/qtt_elzerman_{name}.npz")) for name in ("rts", "control"))
    assert main(["detect", signal, "--control", control, "--test", "balanced", "--snr", "0.1", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["decision"] == "H1" and found["snr_bounds"]["low"] < 0.274**2 / 0.087**2 < found["snr_bounds"]["high"]


def test_generate_offers_every_noise_and_records_it(tmp_path):
    for name in NOISES:
        assert build_parser().parse_args(["generate", "-", "--noise", name]).noise == name
    about = generate(tmp_path / "a.npy", noise="lockin", phase_deg=20, samples=100, seed=1)
    expected = Baseband(0.1, rng=1, noise=about["noise"], phase_deg=about["phase_deg"]).draw(100, 2)
    assert np.array_equal(np.load(tmp_path / "a.npy").T, expected)
    with pytest.raises(ValueError, match="baseband"):
        generate(tmp_path / "a.npy", stage="frequency", noise="pink")
