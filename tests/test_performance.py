from unittest.mock import Mock

import numpy as np
import pytest
from helpers import P_VALUE, Z, binomial_se, reference
from scipy import integrate, stats

from oscar_lib import SPRT, Energy, Fisher, fixed_sample_size, simulate
from oscar_lib.stats.pairwise import Pairwise
from oscar_methods import Telegraph, calibrate, performance
from oscar_methods.planning.calibration import shortest_deadline


def test_knoths_published_run_lengths():
    knoth = reference("knoth_2006")
    test = SPRT(Energy(knoth["snr"]), thresholds=(knoth["log_b"], knoth["log_a"]))
    for row in knoth["rows"]:
        result = performance(test, row["sigma"] ** 2 - 1)
        assert result.asn / result.p_accept_h1 == pytest.approx(row["arl"], abs=5e-5)


def test_reference_simulations():
    for row in reference("sample_by_sample_trials")["rows"]:
        statistic = {"energy": Energy, "fisher": Fisher, "pairwise": Pairwise}[row["test"]](row["snr"])
        spin = row["truth"] == "H1"
        result = performance(SPRT(statistic), spin * row["snr"], trials=2000 if row["test"] == "pairwise" else None)
        error = result.p_accept_h0 if spin else result.p_accept_h1
        assert abs(result.asn - row["asn"]) < Z * np.hypot(row["asn_se"], result.asn_error)
        assert abs(error - row["error"]) < Z * np.hypot(row["error_se"], result.p_error)
        for q, key in ((0.5, "median"), (0.95, "q95")):
            slack = Z * binomial_se(q, row["trials"] if "simulation" not in result.method else 1600)
            assert result.cdf(int(row[key]) - 1) - slack < q < result.cdf(int(row[key]) + 1) + slack


@pytest.mark.parametrize(("snr", "true_snr"), [(100.0, 0.0), (100.0, 100.0), (10.0, 3.0), (1e-4, 0.0)])
def test_a_deadline_of_two_by_quadrature(snr, true_snr):
    test = SPRT(Energy(snr), thresholds=(-1.5, 1.5), max_samples=2)
    scale, shift = (1 + true_snr) * snr / (2 * (1 + snr)), np.log1p(snr) / 2
    low, high, middle = (np.sqrt(max(level + shift, 0) / scale) for level in (-1.5, 1.5, shift))
    later = integrate.quad(
        lambda t: stats.chi.pdf(t, 1) * stats.chi2.sf(2 * shift / scale - t**2, 1),
        low, min(high, 12), points=[min(middle, high)], epsabs=1e-11,
    )[0]  # fmt: skip
    result = performance(test, true_snr)
    assert result.p_accept_h1 == pytest.approx(stats.chi.sf(high, 1) + later, rel=1e-5)
    assert result.asn == pytest.approx(1 + stats.chi.cdf(high, 1) - stats.chi.cdf(low, 1), rel=1e-5)


@pytest.mark.parametrize(("snr", "n"), [(1.0, 30), (0.1, 1000), (1e-3, 10**6)])
def test_far_thresholds_leave_the_fixed_size_test(snr, n):
    result = performance(SPRT(Energy(snr), thresholds=(-30, 30.2), max_samples=n), 0.0)
    energy = (0.1 + n * np.log1p(snr) / 2) * 2 * (1 + snr) / snr
    assert result.p_accept_h1 == pytest.approx(stats.chi2.sf(energy, n), rel=1e-5)
    assert result.asn == pytest.approx(n, rel=1e-5)


@pytest.mark.parametrize(
    ("snr", "true_snr", "deadline"),
    [(100, 0, None), (100, 30, 3), (1, 0.39, None), (1, 1, 20), (0.01, 0.5, None), (0.1, 0, 1500), (1e-4, 1, None)],
)
def test_exact_answers_match_finished_trials(snr, true_snr, deadline):
    test, trials = SPRT(Energy(snr), 0.01, 0.05, deadline), 40_000
    exact, run = performance(test, true_snr), simulate(test, true_snr, trials, 1)
    assert exact.method.startswith("integral equation")
    assert abs(exact.asn - run.asn) < Z * run.asn_se
    assert abs(exact.p_accept_h1 - run.p_accept_h1) < Z * run.p_se
    points = np.quantile(run.n, np.linspace(0.01, 0.99, 25), method="lower")
    assert max(abs(exact.cdf(n) - np.mean(run.n <= n)) for n in points) < stats.kstwo.isf(P_VALUE, trials)
    assert exact.cdf(exact.quantile(0.9) - 1) < 0.9 <= exact.cdf(exact.quantile(0.9))


@pytest.mark.parametrize("snr", [1e-4, 3e-4, 1e-3])
@pytest.mark.parametrize("share", [0, 0.5, 1, 3])
def test_integral_equation_and_diffusion_agree_where_they_meet(snr, share):
    a, b = (performance(SPRT(Energy(snr), 0.01, 0.05), share * snr, method=m) for m in ("integral", "diffusion"))
    assert [a.asn, a.p_accept_h0, a.p_accept_h1] == pytest.approx([b.asn, b.p_accept_h0, b.p_accept_h1], rel=1e-5)
    assert [a.quantile(q) for q in (0.05, 0.95)] == pytest.approx([b.quantile(q) for q in (0.05, 0.95)], rel=5e-3)


def test_they_agree_under_a_deadline_as_closely_as_the_diffusion_claims():
    test = SPRT(Energy(1e-4), 0.01, 0.05, max_samples=10**9)
    a, b = (performance(test, 0.0, method=m) for m in ("integral", "diffusion"))
    assert abs(a.asn - b.asn) < b.asn_error < 1e-3 * b.asn
    assert abs(a.p_accept_h1 - b.p_accept_h1) < b.p_error


def test_tiny_error_rates_keep_their_relative_precision():
    """Far thresholds: moving log A up by one divides the false-alarm rate by e."""
    near, far = (performance(SPRT(Energy(0.5), thresholds=(-25, a)), 0.0).p_accept_h1 for a in (18, 19))
    assert near / far == pytest.approx(np.e, rel=1e-5)


def test_infinite_thresholds_under_a_deadline_are_the_fixed_size_test():
    test = SPRT(Energy(1.0), max_samples=72, thresholds=(-np.inf, np.inf))
    result = performance(test, 0.0)
    assert abs(result.p_accept_h1 - stats.chi2.sf(144 * np.log(2), 72)) < Z * result.p_error
    assert result.asn == pytest.approx(72, rel=1e-5)


def test_no_answer_rather_than_a_doubtful_one(monkeypatch):
    monkeypatch.setattr("oscar_methods.planning.integral_equation.TOLERANCE", 0.0)
    with pytest.raises(ValueError, match="converge"):
        performance(SPRT(Energy(1.0)), method="integral")
    assert performance(SPRT(Energy(1.0)), trials=100).method.startswith("simulation")


@pytest.mark.parametrize(("snr", "true_snr", "deadline"), [(0.15, 0, None), (0.1, 0.05, 3000), (0.02, 0.3, None)])
def test_fisher_diffusion_is_within_its_stated_error(snr, true_snr, deadline):
    test = SPRT(Fisher(snr), max_samples=deadline)
    result, run = performance(test, true_snr), simulate(test, true_snr, 50_000, 1)
    assert result.method.startswith("corrected diffusion") and result.asn_error < 0.005 * result.asn
    assert abs(result.asn - run.asn) < result.asn_error + Z * run.asn_se
    assert abs(result.p_accept_h1 - run.p_accept_h1) < result.p_error + Z * run.p_se


def test_fisher_at_a_high_snr_is_simulated_even_when_it_is_long():
    test = SPRT(Fisher(2.0), 1e-12, 1e-12)
    result, rough = performance(test, 0.73, trials=5000), performance(test, 0.73, method="diffusion")
    assert result.method.startswith("simulation")
    assert abs(result.asn - rough.asn) < Z * result.asn_error + 0.01 * rough.asn  # the walk is right at zero drift


@pytest.mark.parametrize(("snr", "n"), [(0.1, 30_000), (0.15, 3000)])
def test_fisher_tails_are_within_their_stated_error(snr, n):
    result = performance(SPRT(Fisher(snr), max_samples=n, thresholds=(-300, 300)), 0.0)
    assert abs(result.p_accept_h1 - stats.f.sf(np.sqrt(1 + snr), n, n)) < result.p_error


def test_weights_ruled_by_a_few_trials_are_not_trusted():
    result = performance(SPRT(Telegraph(200.0, 0.01)), 0.0, trials=2000)
    first_sample_alone = 2 * stats.norm.sf((100 + np.log(98)) / np.sqrt(200))
    assert result.p_accept_h1 + result.p_error > first_sample_alone


@pytest.mark.parametrize("function", [performance, simulate, calibrate, fixed_sample_size])
def test_a_statistic_is_not_a_test(function):
    with pytest.raises(ValueError, match="must be an SPRT"):
        function(Energy(0.1))


def test_telegraph_is_simulated_and_says_so_until_its_steps_are_tiny():
    test = SPRT(Telegraph(0.1, 0.04, None))
    weighted, counted = performance(test, 0.0, trials=2000), simulate(test, 0.0, 10_000, 5)
    assert "simulation of 2,000 trials" in weighted.method
    assert abs(weighted.p_accept_h1 - counted.p_accept_h1) < Z * counted.p_se
    assert weighted.p_accept_h1 < 0.02 / 0.98
    assert performance(SPRT(Telegraph(1e-4, 0.04))).method.startswith("corrected diffusion")


@pytest.mark.parametrize(
    "test",
    [SPRT(Energy(1.0)), SPRT(Energy(1.0), max_samples=72), SPRT(Energy(0.3), 0.001, 0.1, 700), SPRT(Energy(1e-4))],
)
def test_calibration_achieves_the_error_rates_in_a_few_steps(test, monkeypatch):
    monkeypatch.setattr("oscar_methods.planning.calibration.performance", counted := Mock(wraps=performance))
    tuned = calibrate(test)
    assert counted.call_count <= 10 * 6  # ten steps of Newton's method, if each measures its Jacobian
    achieved = performance(tuned, 0.0).p_accept_h1, performance(tuned, test.statistic.snr).p_accept_h0
    assert achieved == pytest.approx((test.pfa, test.pmiss), rel=2e-5)
    assert tuned.max_samples == test.max_samples


@pytest.mark.parametrize("test", [SPRT(Energy(1.0)), SPRT(Fisher(1.0), max_samples=170)])
def test_calibrated_rates_hold_in_fresh_trials(test):
    tuned, se = calibrate(test), binomial_se(0.02, 200_000)
    known = 2 * performance(tuned, 0.0).p_error
    assert abs(simulate(tuned, 0.0, 200_000, 7).p_accept_h1 - 0.02) < Z * se + known
    assert abs(simulate(tuned, 1.0, 200_000, 8).p_accept_h1 - 0.98) < Z * se + known


def test_an_impossible_deadline_names_the_shortest(monkeypatch):
    monkeypatch.setattr("oscar_methods.planning.budget.SAMPLES", 5e5)
    with pytest.raises(ValueError, match="shortest deadline that works is 72"):
        calibrate(SPRT(Energy(1.0), max_samples=71))
    test = SPRT(Telegraph(0.3, 0.04), 0.05, 0.05)
    assert performance(test, 0.0, trials=500).asn < shortest_deadline(test) < fixed_sample_size(test)
