"""What the lock-in and the correlator keep of a spin, and that the test is designed for it."""

import json

import numpy as np
import pytest
from helpers import Z, binomial_se
from scipy import stats

from oscar_lib.chain.correlator import Correlator
from oscar_lib.models import Cantilever, square_wave
from oscar_tool import detect, generate
from oscar_tool.analysis.front import Front, power_after_flips
from oscar_tool.analysis.pipeline import Pipeline
from oscar_tool.analysis.settings import Settings
from oscar_tool.cli import main


def pairs(front, cantilever, n):
    if front.estimator:
        frequency = front.estimator.update(np.concatenate(list(cantilever.output(n, 1))))
    else:
        frequency = np.concatenate(list(cantilever.deviation(n, 1)))
    return front.correlator.update(frequency)


@pytest.mark.parametrize(
    ("rate", "t_zero", "out_rate", "estimator"),
    [(500, 0, None, ""), (1010, 7e-4, None, ""), (8000, 0, 500, "lockin"), (8000, 0, 1600, "lockin"),
     (20_000, 0, 1250, "lockin"), (11_025, 3e-4, 950, "lockin"), (16_000, 0, 800, "music")],
)  # fmt: skip
def test_the_shares_are_those_that_come_out(rate, t_zero, out_rate, estimator):
    front, periods = Front(rate, 0.005, t_zero, out_rate, estimator), 500 if estimator == "music" else 8000
    kept, period = front.kept(late=-t_zero / 0.01), 0.01 * rate
    i, q = pairs(front, Cantilever(rate, 0.27 * rate, shift=1.0, flip_rate=0), round(120 * period))
    assert [np.mean(i**2), np.mean(q**2)] == pytest.approx([kept.in_phase, kept.quadrature], abs=0.015)
    quiet = Cantilever(rate, 0.27 * rate, shift=0, frequency_noise=period**0.5)
    powers = np.square(pairs(Front(rate, 0.005, t_zero, out_rate, estimator), quiet, round(periods * period)))
    assert abs(powers.mean() - kept.noise) < Z * stats.sem(powers.mean(axis=0)) + 0.01


@pytest.mark.parametrize("rate", [1600.6, 1599.9])
def test_the_share_is_that_of_a_long_run_when_the_reversals_creep_along_the_samples(rate):
    i, _ = pairs(Front(rate, 0.005), Cantilever(rate, flip_rate=0), 16 * 3000)
    assert np.mean(i**2) == pytest.approx(Front(rate, 0.005).kept().in_phase, abs=0.01)
    assert np.mean(i[:32] ** 2) > np.mean(i**2) + 0.05


def test_an_ideal_correlator_keeps_all_in_phase_and_half_at_worst():
    assert Front(1600, 0.005).kept().snr(0.1, True) == Front(1e6, 0.005).kept().snr(0.1, True) == 0.1
    assert Front(1600, 0.005).kept_at_worst().snr(1.0, True) == pytest.approx(0.5, abs=0.001)


def test_flips_within_a_period_cost_power():
    i, _ = pairs(Front(1600, 0.005), Cantilever(1600, flip_rate=-np.log(1 - 2 * 0.2) / 0.02), 400_000)
    assert abs(np.mean(i**2) - power_after_flips(0.2)) < Z * stats.sem(i**2) < 0.1 * (1 - power_after_flips(0.2))


@pytest.mark.parametrize(
    ("stage", "rate", "extra"),
    [("frequency", 500, ()), ("cantilever", 4000, ()), ("cantilever", 8000, ()), ("cantilever", 20_000, ()),
     ("cantilever", 8000, ("--out-rate", "500"))],
)  # fmt: skip
def test_the_plan_comes_true_from_generate_to_detect(stage, rate, extra, tmp_path, capsys):
    options = {"stage": stage, "t_skip": 0.005, "snr": 2.0, "flip_prob": 0.01, "rate": rate}
    words = [f"--{key.replace('_', '-')}={value}" for key, value in options.items()]
    assert main(["plan", "--json", "--test=fisher", "--pmiss=0.1", "--trials=5000", *words, *extra]) == 0
    planned, trials, found = json.loads(capsys.readouterr().out)["h1"], 100, []
    generate(tmp_path / "all.npy", carrier=0.275 * rate, samples=(trials + 1) * 6 * rate, seed=1, **options)
    options |= {"pmiss": 0.1, "out_rate": 500 if extra else None}
    settings = Settings(**{key: value for key, value in options.items() if key != "rate"})
    pipeline = Pipeline(settings, settings.sprt(), rate)  # as `detect` runs it, but without the checks
    blank = pipeline.state()
    for piece in np.load(tmp_path / "all.npy").reshape(trials + 1, -1)[1:, : 12 * planned["q95"] * rate // 400]:
        pipeline.restore(blank)
        pipeline.update([piece])
        pipeline.flush()
        found.append(pipeline.stream.result)
    last = detect(piece, **options)
    seconds = [pipeline.input_samples(run.n) / rate for run in found]
    assert (last.result, last.seconds) == (found[-1], seconds[-1]) and not last.snr_kept > 1
    assert np.mean([run.decision != "H1" for run in found]) < 0.1 + Z * binomial_se(0.1, trials)
    assert abs(np.mean(seconds) - planned["asn_seconds"]) < Z * stats.sem(seconds)


@pytest.mark.parametrize(("carrier", "out_rate"), [(5500, 1600), (700, 1250)])
def test_the_default_output_rate_gives_way_to_a_low_carrier(carrier, out_rate, tmp_path):
    generate(tmp_path / "z.npy", stage="cantilever", carrier=carrier, snr=2, samples=60_000, seed=1)
    options = {"stage": "cantilever", "t_skip": 0.005, "snr": 2, "rate": 20_000}
    whole = detect(tmp_path / "z.npy", **options)
    for k, piece in enumerate(np.split(np.load(tmp_path / "z.npy"), [3000])):
        np.save(tmp_path / f"{k}.npy", piece)
        resumed = detect(tmp_path / f"{k}.npy", state=tmp_path / "s.json", **options)
    assert resumed.result == whole.result == detect(tmp_path / "z.npy", out_rate=out_rate, **options).result


def test_any_phase_serves_an_unknown_t_zero(tmp_path):
    generate(tmp_path / "f.npy", stage="frequency", snr=0.5, samples=150_000, seed=1)
    options = {"stage": "frequency", "t_skip": 0.005, "snr": 0.5, "rate": 1600, "flip_prob": 0.04, "pmiss": 1e-4}
    for late in (0.00125, 0.0025, 0.004):
        found = detect(tmp_path / "f.npy", t_zero=late, any_phase=True, **options)
        assert found.decision == "H1" and not found.warnings and 0.45 < found.snr_kept < 0.55
    assert "--t-zero" in detect(tmp_path / "f.npy", t_zero=0.00125, **options).warnings[0]


@pytest.mark.parametrize("t_skip", [8.0, 5.3, 3.0, 5.0])
def test_turning_windows_cancel_the_direction_of_coloured_noise_and_keep_the_spins(t_skip, rng):
    for noise in (np.cumsum(rng.standard_normal(100_000)), np.diff(rng.standard_normal(100_000))):
        turned, plain = (np.array([1, 1j]) @ Correlator(1.0, t_skip, turning=on).update(noise) for on in (True, False))
        assert abs(np.mean(turned**2)) < Z * stats.sem(turned**2) < abs(np.mean(plain**2))
    front = Front(1.0, t_skip, turning=True)
    spins = (square_wave(-late, 4000, t_skip) for late in t_skip * np.arange(16) / 16)
    outputs = [Correlator(1.0, t_skip, turning=True).update(spin) for spin in spins]
    weakest = min(np.sum(np.mean(pair, axis=1) ** 2) for pair in outputs)
    assert weakest == pytest.approx(front.kept_at_worst().in_phase, abs=0.03) and weakest > 0.35
    assert outputs[0][0].size == pytest.approx(2000 / t_skip * 16 / 17, rel=0.025)


def test_drifting_frequency_is_neither_a_spin_at_some_phase_nor_warned_of_as_one(tmp_path, rng):
    options = {"stage": "frequency", "t_skip": 8, "rate": 1, "snr": 1.0, "flip_prob": 0.04, "test": "balanced"}
    np.save(path := tmp_path / "f.npy", np.cumsum(rng.standard_normal(200_000)))
    found = detect(path, any_phase=True, pfa=1e-4, **options)
    assert found.decision == "H0" and not found.warnings and not detect(path, **options).warnings
    assert found.seconds == pytest.approx(found.n / found.tested_rate, rel=0.01)
