"""Plans for spins so weak, or so much stronger than designed, that a short sample of scores would mislead."""

import numpy as np
import pytest
from helpers import Z, binomial_se
from instrument import Instrument, whole_runs
from scipy import stats

from oscar_lib import SPRT, physical, simulate
from oscar_methods import Balanced, BalancedSignal, Bank, performance, plan
from oscar_methods.planning import balanced_scores, budget, measured_noise

PFA, PMISS = 0.01, 0.05


@pytest.fixture(autouse=True)
def fewer_trials(monkeypatch):
    monkeypatch.setattr(budget, "MOST_TRIALS", 2400)
    monkeypatch.setattr(balanced_scores, "SAMPLED_BLOCKS", 12_000)
    monkeypatch.setattr(measured_noise, "_SAMPLED_BLOCKS", 7000)


def loss_per_sample(statistic, rng, records=15, blocks=300):
    """Half the mean square of the real statistic's steps in noise, and its relative standard error.

    The median passes over the rare record in which chance raises the bets.
    """
    losses = []
    for _ in range(records):
        steps = np.diff(statistic.llr(*rng.standard_normal((2, round(blocks * 32 / statistic.flip_prob)))))
        losses.append(np.mean(steps**2) / 2)
    return np.median(losses), np.sqrt(np.pi / 2 * 2 / blocks / records)


def brownian_lengths(drift):
    """Wald's mean lengths under H0 and under H1."""
    low, high = np.log(PMISS), -np.log(PFA)
    false_alarms = (1 - PMISS) / (1 / PFA - PMISS)
    misses = (1 - PFA) / (1 / PMISS - PFA)
    return -(false_alarms * high + (1 - false_alarms) * low) / drift, (misses * low + (1 - misses) * high) / drift


@pytest.mark.parametrize(("snr", "flip_prob", "of_a_signal"), [(1e-6, 0.04, False), (1e-7, 0.3, True)])
def test_a_very_weak_spin_takes_the_brownian_time_for_every_seed(snr, flip_prob, of_a_signal, rng):
    """The bets are a little timid, so they gain more with a spin than they lose without, and less than ideal ones."""
    statistic = BalancedSignal(np.sqrt(snr), flip_prob) if of_a_signal else Balanced(snr, flip_prob)
    plans = [plan(SPRT(statistic, PFA, PMISS), noise=1.0 if of_a_signal else "white", rng=seed) for seed in range(8)]
    loss, loss_error = loss_per_sample(statistic, rng)
    r = 1 - 2 * flip_prob
    ideal = snr**2 * (1 + r**2) / (1 - r**2) / 8
    without_spin, with_spin = brownian_lengths(loss)
    cases = {"h0": (without_spin, without_spin, PFA), "h1": (brownian_lengths(ideal)[1], with_spin, PMISS)}
    for truth, (shortest, longest, allowed) in cases.items():
        outlooks = [getattr(each, truth) for each in plans]
        lengths = np.array([each.asn for each in outlooks])
        stated = np.mean([each.asn_error for each in outlooks])
        slack = Z * np.hypot(stated, loss_error * longest)
        assert np.all((shortest - slack < lengths) & (lengths < longest + slack))
        assert lengths.std(ddof=1) < stated * (1 + Z / np.sqrt(2 * 7))
        rates = np.array([(each.error, each.error_se) for each in outlooks])
        assert rates[:, 0].std(ddof=1) < rates[:, 1].mean() * (1 + Z / np.sqrt(2 * 7))
        assert all(allowed / 2 < each.error < allowed + Z * each.error_se for each in outlooks)


def test_a_plan_from_a_stronger_spins_scores_predicts_real_runs(monkeypatch, rng):
    """These runs take about 250 blocks. With the limit lowered, they are planned from a spin 1.6 times as strong."""
    monkeypatch.setattr(balanced_scores, "_MOST_BLOCKS", 160)
    monkeypatch.setattr(measured_noise, "_TRIAL_SAMPLES", 0)
    instrument, level, runs = Instrument(time_constant=1.0), 0.155, 120
    test = SPRT(BalancedSignal(level, physical.flip_prob(2.0, 1)), 0.05, 0.1)
    found = plan(test, noise=instrument.pilot(400_000, rng))
    results = whole_runs(test, instrument.chunks(2.0, rng), level, runs)
    for outlook, ends, wrong in zip((found.h0, found.h1), results, ("H1", "H0"), strict=True):
        n = [end.n for end in ends]
        assert abs(outlook.asn - np.mean(n)) < Z * np.hypot(outlook.asn_error, stats.sem(n))
        counted = np.mean([end.decision == wrong for end in ends])
        assert abs(outlook.error - counted) < Z * np.hypot(outlook.error_se, binomial_se(outlook.error, runs))


def test_a_bank_at_any_phase_with_matched_gains_follows_the_inverse_square_of_the_snr():
    def planned(snr):
        members = [Balanced(snr, flip_prob, any_phase=True, match_gains=True) for flip_prob in (0.03, 0.1)]
        return performance(SPRT(Bank(members), PFA, PMISS), snr, rng=round(-np.log10(snr)))

    stronger, weaker = planned(1e-4), planned(1e-7)
    assert abs(weaker.asn - 1e6 * stronger.asn) < Z * np.hypot(weaker.asn_error, 1e6 * stronger.asn_error)
    assert weaker.p_accept_h0 < PMISS


def test_a_spin_far_stronger_than_designed_is_planned_with_the_raised_bets(monkeypatch):
    monkeypatch.setattr(budget, "SAMPLES", 3e5)
    test = SPRT(Balanced(0.001, 0.2))
    found, run = performance(test, 0.3), simulate(test, 0.3, 100, 1)
    assert abs(found.asn - run.asn) < Z * np.hypot(found.asn_error, run.asn_se)


def test_a_bank_that_sees_single_flips_of_a_strong_slow_spin_is_planned_from_trials(monkeypatch):
    """Strides make this test half as long as it is. The trials are on a grid that is twice as coarse."""
    monkeypatch.setattr(budget, "WORK", 0)
    test = SPRT(Bank([Balanced(3.0, flip_prob) for flip_prob in (2e-3, 7e-4, 2e-4)]), 0.02, 0.05)
    found, run = performance(test, 3.0), simulate(test, 3.0, 100, 1)
    assert abs(found.asn - run.asn) < Z * np.hypot(found.asn_error, run.asn_se)
    by_strides = performance(test, 3.0, method="strides")
    assert run.asn - by_strides.asn > Z * run.asn_se


def test_matching_the_gains_costs_a_slow_spin_next_to_nothing(monkeypatch):
    """It takes a share of about five times the flip probability, so the planner's coarser grid must not set it."""
    monkeypatch.setattr(balanced_scores, "SAMPLED_BLOCKS", 60_000)
    matched, plain = (performance(SPRT(Balanced(1e-5, 1e-4, match_gains=each))) for each in (True, False))
    assert abs(matched.asn - plain.asn) < Z * np.hypot(matched.asn_error, plain.asn_error)
