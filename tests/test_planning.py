"""Planning by strides and coarse trials, against plain simulation of every sample."""

import json
from dataclasses import replace

import numpy as np
import pytest
from helpers import Z, binomial_se
from scipy import stats

from oscar_lib import SPRT, Energy, Fisher, simulate
from oscar_lib.models import Baseband
from oscar_lib.noise import Noise
from oscar_lib.stats.base import NO_TRACE
from oscar_methods import Balanced, Bank, Experiment, Filtered, Telegraph, calibrate, performance, plan, weakest_signal
from oscar_methods.planning import balanced_scores, budget, fixed_sizes, passbands, remaining
from oscar_methods.races import Entry, race
from oscar_tool import detect
from oscar_tool.cli import main


@pytest.fixture(autouse=True)
def fewer_trials(monkeypatch):
    monkeypatch.setattr(budget, "WORK", 1.2e7)
    monkeypatch.setattr(budget, "MOST_TRIALS", 8000)
    monkeypatch.setattr(balanced_scores, "SAMPLED_BLOCKS", 40_000)


def assert_agrees(test, true_snr, flip_prob, trials, method="auto"):
    found = performance(test, true_snr, true_flip_prob=flip_prob, method=method)
    run = race({0: Entry(test, trials, true_snr, flip_prob)}, 1)[0]
    assert abs(found.asn - run.asn) < Z * np.hypot(found.asn_error, run.asn_se)
    assert abs(found.p_accept_h1 - run.p_accept_h1) < Z * np.hypot(found.p_error, run.p_se)
    for q in (0.5, 0.95):
        slack, n = Z * binomial_se(q, trials / 2), found.quantile(q)
        assert np.mean(run.n < n) - slack < q < np.mean(run.n <= n) + slack
    return found


@pytest.mark.parametrize("spin", [0, 1])
@pytest.mark.parametrize(
    ("statistic", "deadline"),
    [(Telegraph(0.03, 0.1), None), (Telegraph(0.04, 0.1, None), 3000), (Bank.grid(0.03, (0.02, 0.1)), None),
     (Filtered(0.03, 0.1), None), (Balanced(0.1, 0.04), None), (Balanced(0.2, 0.04, any_phase=True), None),
     (Bank.grid(0.2, (0.03, 0.1), [1], member=Balanced), 1500)],
    ids=lambda value: type(value).__name__,
)  # fmt: skip
def test_strides_give_the_law_of_plain_trials_at_unequal_error_rates(statistic, deadline, spin):
    test = SPRT(statistic, pfa=0.15, pmiss=0.06, max_samples=deadline)
    assert "strides" in assert_agrees(test, spin * statistic.snr, statistic.spin[1], 1500, "strides").method


@pytest.mark.parametrize(
    ("statistic", "true_snr", "flip_prob"),
    [(Bank.grid(0.02), 0.015, 0.06), (Energy(0.05, 3.0), 0.05, 0.01), (Telegraph(0.02, 0.04, 5.0), 0.03, 0.1)],
)
def test_strides_under_another_spin(statistic, true_snr, flip_prob):
    assert_agrees(SPRT(statistic, 0.1, 0.2), true_snr, flip_prob, 800, "strides")


@pytest.mark.parametrize(
    ("statistic", "true_snr", "flip_prob"),
    [
        (Telegraph(0.003, 0.001), 0, 0.001),
        (Telegraph(0.004, 0.001, None), 0.004, 0.001),
        (Bank.grid(0.002), 0.002, 0.001),
    ],
)
def test_slow_flips_are_played_on_a_coarser_grid(statistic, true_snr, flip_prob):
    found = assert_agrees(SPRT(statistic, 0.05, 0.15), true_snr, flip_prob, 800)
    assert "strides" not in found.method and np.gcd.reduce([found.quantile(q) for q in (0.3, 0.5, 0.7, 0.9)]) > 1


def test_a_banks_error_rates_by_reweighting_are_those_counted():
    test = SPRT(Bank.grid(0.3, (0.01, 0.1), noise_var=2.0), 0.2, 0.1)
    for true_snr in (0, 0.3):
        found = assert_agrees(test, true_snr, 0.1, 6000)
        assert found.p_error < binomial_se(found.p_accept_h1, 6000)  # better than counting, from fewer trials


@pytest.mark.parametrize("true_snr", [0, 1e-4])
def test_strides_reach_tiny_rates_as_the_integral_equation_does(true_snr):
    test = SPRT(Energy(1e-4), 1e-6, 1e-4)
    exact, found = performance(test, true_snr), performance(test, true_snr, method="strides")
    rare = "p_accept_h0" if true_snr else "p_accept_h1"
    assert getattr(found, rare) == pytest.approx(getattr(exact, rare), rel=0.1)
    assert [found.asn, found.quantile(0.5)] == pytest.approx([exact.asn, exact.quantile(0.5)], rel=0.03)


def test_balanced_in_strides_of_many_blocks_is_balanced_block_by_block(monkeypatch):
    test = SPRT(Balanced(0.01, 0.04), 0.03, 0.1)
    by_blocks = [performance(test, snr) for snr in (0, 0.01)]
    monkeypatch.setattr(balanced_scores, "FEW_BLOCKS", 0)
    for snr, expected in zip((0, 0.01), by_blocks, strict=True):
        found = performance(test, snr, rng=1)
        assert abs(found.asn - expected.asn) < Z * np.hypot(found.asn_error, expected.asn_error)
        assert abs(found.p_accept_h1 - expected.p_accept_h1) < Z * found.p_error


@pytest.mark.parametrize(
    "members",
    [[Telegraph(0.005, 0.02), Telegraph(0.02, 0.2)], [Filtered(0.01, 0.1), Filtered(0.01, 0.23)],
     [Balanced(0.1, 0.03), Balanced(0.1, 0.1)]],
)  # fmt: skip
def test_members_move_together_as_the_spectra_say(members, rng):
    data, span = rng.standard_normal((members[0].channels, 2_500_000)), 2500
    gains = [np.diff(member.llr(*data)[::span]) for member in members]
    if members[0].blockwise:  # it is the scores that strides correlate, and not the bets on them
        gains = [np.diff(np.cumsum(m.scores(*data))[np.arange(0, 2_490_000, span) // m.block]) for m in members]
    expected = passbands.correlations(members, 0.0, 0.5)[0, 1]
    assert abs(np.arctanh(np.corrcoef(gains)[0, 1]) - np.arctanh(expected)) < Z / np.sqrt(gains[0].size)


@pytest.mark.parametrize("statistic", [Telegraph(0.002, 0.1), Filtered(0.0003, 0.1)])
def test_the_corrected_diffusion_agrees_with_strides(statistic):
    test = SPRT(statistic, 0.01, 0.05)
    for snr in (0, statistic.snr):
        a, b = performance(test, snr), performance(test, snr, method="strides")
        assert "diffusion" in a.method and abs(a.asn - b.asn) < Z * b.asn_error
        assert abs(a.p_accept_h1 - b.p_accept_h1) < Z * b.p_error


def test_calibration_works_far_below_where_trials_reach_and_holds_where_they_do():
    tuned = calibrate(SPRT(Bank.grid(1e-4), 0.01, 0.05, max_samples=10**9))
    found = plan(tuned, rng=1)
    assert [found.h0.error, found.h1.error] == pytest.approx([0.01, 0.05], rel=0.2)
    with pytest.raises(ValueError, match="shortest deadline"):
        calibrate(SPRT(Bank.grid(1e-4), max_samples=10**8))
    tuned = calibrate(SPRT(Balanced(0.2, 0.04), 0.1, 0.1))
    misses = 1 - simulate(tuned, 0.2, 2500, 1).p_accept_h1
    assert 0.06 < misses < 0.1 + Z * binomial_se(0.1, 2500) and tuned.log_b > np.log(0.1)


@pytest.mark.parametrize(
    "statistic", [Telegraph(0.03, 0.1), Bank.grid(0.04, (0.03, 0.1)), Balanced(0.1, 0.04, any_phase=True)]
)
def test_a_fixed_size_test_on_the_same_statistic_has_about_those_errors(statistic):
    n = statistic.own_fixed_size(0.2, 0.1)
    fixed = SPRT(statistic, max_samples=n, thresholds=(-np.inf, np.inf))
    runs = race({snr: Entry(fixed, 1500, snr, statistic.spin[1]) for snr in (0, statistic.snr)}, 1)
    misses = np.mean(runs[statistic.snr].llr <= np.quantile(runs[0].llr, 0.8))
    assert abs(misses - 0.1) < Z * binomial_se(0.1, 1500) * 1.5  # the threshold is estimated too


@pytest.mark.parametrize(
    ("statistic", "samples"),
    [(Bank.grid(0.1), 1e6), (Bank.grid(0.2, (0.03, 0.1), [1], member=Balanced), 1e6), (Bank.grid(0.05), 0)],
)
def test_still_to_expect_from_the_middle_of_a_run(statistic, samples, monkeypatch):
    """With no samples to spend, strides give the answer."""
    monkeypatch.setattr(remaining, "_SAMPLES", samples)
    test, stream, weakest = SPRT(statistic, 0.01, 0.03), SPRT(statistic, 0.01, 0.03).start(), statistic.weakest
    source = Baseband(0, rng=1)
    while stream.is_over or not stream.n:
        stream = test.start()
        stream.update(*source.draw(300, statistic.channels))
    h0, h1 = remaining.remaining(test, stream.n, stream.llr, stream.memory)
    for expected, snr in ((h0, 0), (h1[statistic.members.index(weakest)], weakest.snr)):
        sources = (Baseband(snr, weakest.flip_prob, rng=seed).draw(15_000, statistic.channels) for seed in range(300))
        more = [statistic.advance(stream.memory.copy(), data, test.log_b, test.log_a, NO_TRACE)[0] for data in sources]
        assert abs(expected - np.mean(more)) < Z * np.std(more) * np.sqrt(1 / 200 + 1 / 300)


def test_the_report_gives_the_range_over_a_banks_members(tmp_path, rng):
    np.save(tmp_path / "a.npy", rng.standard_normal((200, 2)))
    found = detect(tmp_path / "a.npy", snr=0.01, test="bank")
    low, high = found.to_dict()["remaining_h1_range"]
    assert 10 * low < high and low < found.remaining[1] < high and "depending on which spin it is" in str(found)
    assert replace(found, memory=None).remaining[0] == pytest.approx(found.remaining[0], rel=0.5)


def test_plan_takes_the_true_spin_and_names_both_fixed_sizes(capsys):
    def planned(*words):
        assert main(["plan", "--json", "--test=telegraph", "--flip-prob=0.04", "--snr-db=-30", *words]) == 0
        return json.loads(capsys.readouterr().out)

    usual, stronger, faster = planned(), planned("--true-snr-db=-27"), planned("--true-flip-prob=0.12")
    assert stronger["h1"]["asn"] == pytest.approx(usual["h1"]["asn"] / 3 / 0.96, rel=0.05)  # the drift triples
    assert faster["h1"]["error"] > 0.4 and faster["warnings"] and faster["h0"] == usual["h0"]
    assert usual["own_fixed_n"] / usual["h0"]["asn"] == pytest.approx(2.26, rel=0.01) and usual["h0"]["rse"] > 12


@pytest.mark.parametrize("noise", ["white", "lockin"])
def test_still_to_expect_allows_for_the_noise_that_balanced_has_seen(noise):
    test, expected, taken = SPRT(Balanced(0.1, 0.04), 0.01, 0.03), [], []
    for seed in range(200):
        source, stream = Baseband(0, rng=seed, noise=noise), test.start()
        if (before := stream.update(*source.draw(1500, 2))).decision == "undecided":
            expected.append(remaining.remaining(test, stream.n, stream.llr, stream.memory)[0])
            while not stream.is_over:
                stream.update(*source.draw(4000, 2))
            taken.append(stream.n - before.n)
    assert abs(np.mean(expected) - np.mean(taken)) < 0.25 * np.mean(taken) + Z * stats.sem(taken)


def test_a_plan_for_other_noise_compares_with_fixed_size_tests_in_that_noise():
    test = SPRT(Balanced(0.5, 0.04), 0.1, 0.2)
    found, white = plan(test, noise="lockin", trials=200), plan(test)
    assert found.h0.asn > 2 * white.h0.asn and "lockin noise" in str(found)
    assert found.h0.rse == found.fixed_n / found.h0.asn and found.own_fixed_n > 2 * white.own_fixed_n

    # The paper's test of that length has the miss rate, once its threshold is set for this noise.
    def final_ratios(snr):
        records = np.reshape(Baseband(snr, 0.04, rng=1, noise="lockin").draw(600 * found.fixed_n, 2), (2, 600, -1))
        return [Fisher(0.5).llr(i, q)[-1] for i, q in zip(*records, strict=True)]

    misses = np.mean(final_ratios(0.5) <= np.quantile(final_ratios(0.0), 0.9))
    by_the_length = stats.norm.pdf(stats.norm.ppf(0.2)) * (stats.norm.isf(0.1) + stats.norm.isf(0.2)) * 0.1 / 2
    assert abs(misses - 0.2) < Z * np.hypot(1.5 * binomial_se(0.2, 600), by_the_length)
    assert found.fixed_n > 2 * white.fixed_n


def test_no_fixed_size_test_is_named_where_the_baseline_drifts_too_fast(monkeypatch):
    monkeypatch.setattr(fixed_sizes, "_LONGEST_RECORD", 2000)
    found = plan(SPRT(Energy(0.3)), 10.0, noise=Noise(drift=0.1), trials=20)
    assert found.to_dict()["fixed_hours"] is found.h0.rse is None and "did not reach" in str(found)


def test_a_plan_answers_in_the_units_of_the_question():
    asked = Experiment(0.004, [0.76], 0.025, "Hz")
    test = SPRT(Telegraph(2 * 0.004**2 / (0.025**2 * 43), (1 - np.exp(-1 / (43 * 0.76))) / 2))
    found = plan(test, 43, experiment=asked, warnings=["the pilot hums"])
    fields = json.loads(json.dumps(found.to_dict(), allow_nan=False))
    assert [fields[key] for key in ("signal", "correlation_time", "noise_density")] == [0.004, [0.76], 0.025]
    assert [fields["snr_db"], *fields["flip_prob"]] == pytest.approx([-29.24, 0.01507], rel=1e-3)
    assert fields["h1"]["asn_hours"] == pytest.approx(found.h1.asn / 43 / 3600)
    assert fields["warnings"] == ["the pilot hums"]
    assert all(words in str(found) for words in ("0.004 Hz", "0.76 s", "0.025 Hz/√Hz", "-29.2 dB", " h if there"))


@pytest.mark.parametrize(("power", "start"), [(1, 1e-5), (2, 0.3)])
def test_the_weakest_signal_is_settled_in_time_and_a_weaker_one_is_not(power, start, monkeypatch):
    monkeypatch.setattr(budget, "_LEAPING_TRIALS", 10_000)

    def plan_for(strength):
        return plan(SPRT(Fisher(strength**power), 0.01, 0.1), rate=50.0)

    found = weakest_signal(plan_for, 4 * 3600, start)
    assert "weakest SNR that 4.0 h will settle" in str(found)
    for snr, settled in ((found.snr, True), (0.85 * found.snr, False)):
        test = SPRT(Fisher(snr), 0.01, 0.1)
        in_time = min(np.mean(simulate(test, truth, 3000, 1).n <= 4 * 3600 * 50) for truth in (0, snr))
        assert (in_time > 0.95 - Z * binomial_se(0.95, 3000)) == settled


@pytest.mark.parametrize("start", [1e-3, 0.7, 50.0])
def test_a_time_that_settles_nothing_is_refused_with_one_that_is_enough(start):
    """These times level off and are not monotonic, as those of a test that must first measure the noise."""
    quick = plan(SPRT(Energy(1.0)), rate=1.0)

    def plan_for(snr):
        seconds = 69.34 + 5 * np.sin(7 * np.log(snr)) ** 2 + 10 / snr
        return replace(quick, test=SPRT(Energy(snr)), h0=replace(quick.h0, q95=seconds), h1=replace(quick.h1, q95=1))

    for refused in (0.5, 10, 69):
        with pytest.raises(ValueError, match=rf"no signal is settled within {refused} s: allow at least") as error:
            weakest_signal(plan_for, refused, start)
        asked = float(str(error.value).split()[-2])
        assert weakest_signal(plan_for, asked, start).h0.q95 <= asked < 76


def test_the_weakest_signal_needs_a_rate():
    with pytest.raises(ValueError, match="needs a sample rate"):
        weakest_signal(lambda snr: plan(SPRT(Fisher(snr))), 100, 0.01)


def test_the_walk_under_a_far_stronger_spin_has_its_mean_and_variance():
    statistic, span = Telegraph(1e-4, 0.02), 2000
    gains, walk = (
        np.diff(statistic.llr(*Baseband(0.08, 0.01, rng=1).draw(2_000_000))[::span]),
        passbands.walk(statistic, 0.08, 0.01),
    )
    assert abs(gains.mean() - span * walk.drift) < Z * stats.sem(gains)
    assert abs(gains.var() / (span * walk.variance) - 1) < Z * np.sqrt(2 / gains.size)


@pytest.mark.parametrize(("statistic", "flip_prob"), [(Telegraph(3.0, 0.04), 0.0), (Bank([Energy(3.0)]), None)])
def test_a_truth_that_is_no_flipping_telegraph_is_simulated_plainly(statistic, flip_prob, monkeypatch):
    monkeypatch.setattr("oscar_methods.planning.budget.SAMPLES", 5000)
    found, run = (f(SPRT(statistic), 3.0, true_flip_prob=flip_prob, rng=1) for f in (performance, simulate))
    assert abs(found.asn - run.asn) < Z * np.hypot(found.asn_error, run.asn_se)
