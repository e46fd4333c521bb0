"""`Independent`, against `Energy`, the gambler's ruin, and a plain loop that shares no code with it."""

import math
from contextlib import suppress
from itertools import product

import numpy as np
import pytest
from helpers import Z, binomial_se, pieces
from scipy import stats

from oscar_lib import SPRT, Energy, Independent, fixed_sample_size, simulate
from oscar_lib.theory import wald
from oscar_methods import calibrate, performance, plan

LENGTH, PROBABILITY = 0.005, 0.001  # the accuracy that is promised
LEVEL = Independent(stats.norm(0), stats.norm(0.3))
COUNTS = Independent(stats.poisson(2), stats.poisson(3))
RARE = Independent(stats.poisson(1e-7), stats.poisson(2e-7))
NESTED = Independent(stats.uniform(0, 1), stats.uniform(0, 1.2))


def plain_loop(test, truth, trials, rng):
    """The lengths and decisions of that many trials, all taking one sample at a time."""
    h0, h1 = (getattr(h, "logpmf", None) if hasattr(h.dist, "pmf") else h.logpdf for h in test.statistic.hypotheses)
    llr, n, running = np.zeros(trials), np.zeros(trials), np.arange(trials)
    while running.size and n.max() != test.max_samples:
        x = truth.rvs(running.size, random_state=rng)
        llr[running] += h1(x) - h0(x)
        n[running] += 1
        running = running[(test.log_b < llr[running]) & (llr[running] < test.log_a)]
    return n, llr > (test.log_a + test.log_b) / 2


def ruin(p, down, up):
    """The chance of winning `up` before losing `down`, and the mean number of bets, each won with probability `p`."""
    if p == 0.5:
        return down / (down + up), down * up
    odds = (1 - p) / p
    win = (1 - odds**down) / (1 - odds ** (down + up))
    return win, (win * up - (1 - win) * down) / (2 * p - 1)


@pytest.mark.parametrize(("snr", "deadline"), [(1e-4, None), (0.1, None), (0.1, 1002), (1, 13), (10, None)])
def test_two_normals_of_unequal_variance_give_the_energy_tests_answers(snr, deadline, rng):
    energy = SPRT(Energy(snr), 0.01, 0.05, deadline)
    test = SPRT(Independent(stats.norm(), stats.norm(0, math.sqrt(1 + snr))), 0.01, 0.05, deadline)
    x = rng.standard_normal(200)
    assert test.statistic.llr(x) == pytest.approx(energy.statistic.llr(x), abs=1e-11)
    assert fixed_sample_size(test) == pytest.approx(fixed_sample_size(energy), rel=LENGTH)
    for true_snr in (0, snr / 2, snr, 3 * snr):
        truth = stats.norm(0, math.sqrt(1 + true_snr))
        found, exact = performance(test, truth), performance(energy, true_snr)
        assert found.method_name == "integral"
        assert found.asn == pytest.approx(exact.asn, rel=LENGTH)
        assert found.p_accept_h1 == pytest.approx(exact.p_accept_h1, abs=PROBABILITY)
        assert found.quantile(0.95) == pytest.approx(exact.quantile(0.95), rel=LENGTH)
        assert wald.oc(test, truth) == pytest.approx(wald.oc(energy, true_snr), abs=1e-6)
        assert wald.asn(test, truth) == pytest.approx(wald.asn(energy, true_snr), rel=1e-6)


@pytest.mark.parametrize(("bias", "share"), [*product([0.25, 0.1, 0.02], [-1, 0, 0.4]), (0.002, 0.4)])
def test_symmetric_bernoulli_steps_give_the_gamblers_ruin(bias, share):
    step = math.log((0.5 + bias) / (0.5 - bias))
    test = SPRT(Independent(stats.bernoulli(0.5 - bias), stats.bernoulli(0.5 + bias)), 0.01, 0.05)
    p = 0.5 + share * bias
    win, length = ruin(p, math.ceil(-test.log_b / step), math.ceil(test.log_a / step))
    found = performance(test, stats.bernoulli(p))
    assert found.method_name != "simulation"
    assert (found.p_accept_h1, found.asn) == (pytest.approx(win, abs=PROBABILITY), pytest.approx(length, rel=LENGTH))


@pytest.mark.parametrize("p", [0.6, 0.7, 0.75, 0.9])
def test_a_ratio_that_lands_on_a_threshold_has_reached_it(p):
    step = math.log(p / (1 - p))
    test = SPRT(Independent(stats.bernoulli(1 - p), stats.bernoulli(p)), thresholds=(-3 * step, 7 * step))
    win, length = ruin(0.55, 3, 7)
    truth = stats.bernoulli(0.55)
    assert (performance(test, truth).p_accept_h1, performance(test, truth).asn) == pytest.approx((win, length), 1e-4)
    assert (1 - wald.oc(test, truth), wald.asn(test, truth)) == pytest.approx((win, length))  # nothing overshoots
    for x, decision in (([0, 1] * 9 + [1] * 9, ("H1", 25)), ([1, 0] * 9 + [0] * 9, ("H0", 21))):
        assert (test.run(x).decision, test.run(x).n) == decision


@pytest.mark.parametrize("deadline", [None, 15])
@pytest.mark.parametrize(
    ("statistic", "truth", "method"),
    [
        (LEVEL, stats.t(3, 0.1), "integral"),
        (LEVEL, stats.cauchy(0.2), "integral"),
        (Independent(stats.norm(), stats.t(3)), stats.t(5), "integral"),
        (Independent(stats.expon(), stats.expon(0, 2)), stats.gamma(0.1, 0, 15), "integral"),
        (COUNTS, stats.poisson(2.5), "enumeration"),
        (COUNTS, stats.rv_discrete(values=([0, 1, 7], [0.3, 0.4, 0.3]))(), "enumeration"),
        (Independent(stats.bernoulli(0.02), stats.bernoulli(0.1)), stats.bernoulli(0.07), "enumeration"),
        (NESTED, stats.uniform(0, 1.05), "enumeration"),
    ],
)
def test_performance_and_simulate_against_a_plain_loop(statistic, truth, method, deadline, rng):
    test = SPRT(statistic, 0.01, 0.05, deadline)
    n, found_h1 = plain_loop(test, truth, 10_000, rng)
    found = performance(test, truth)
    assert found.method_name == method
    assert abs(found.asn - n.mean()) < Z * stats.sem(n)
    assert abs(found.p_accept_h1 - found_h1.mean()) < Z * binomial_se(found.p_accept_h1, n.size)
    assert abs(found.cdf(10) - np.mean(n <= 10)) < Z * binomial_se(0.5, n.size)
    run = simulate(test, truth, 200, rng)
    assert abs(run.asn - found.asn) < Z * n.std() / math.sqrt(200)
    assert abs(run.p_accept_h1 - found.p_accept_h1) < Z * binomial_se(found.p_accept_h1, 200)
    assert run.drawn == found.drawn and truth.dist.name in found.drawn


@pytest.mark.parametrize(
    ("statistic", "truth"),
    [
        (Independent(stats.laplace(), stats.laplace(3.89)), stats.laplace()),  # one step all but reaches a threshold
        (COUNTS, stats.zipf(1.5)),  # too many values
    ],
)
def test_what_cannot_be_computed_is_simulated_and_said_to_be(statistic, truth, rng):
    found = performance(SPRT(statistic), truth, trials=300)
    n, _ = plain_loop(SPRT(statistic), truth, 5000, rng)
    assert found.method.startswith("simulation of 300 trials")
    assert abs(found.asn - n.mean()) < Z * math.hypot(found.asn_error, stats.sem(n))
    with pytest.raises(ValueError, match="does not converge"):
        performance(SPRT(statistic), truth, method="integral")


def test_walds_formulas_for_a_level():
    test = SPRT(LEVEL, 0.01, 0.05)
    a, b = 0.95 / 0.01, 0.05 / 0.99
    for level in (-0.2, 0, 0.1, 0.3, 0.5):
        h = 1 - 2 * level / 0.3
        oc = (a**h - 1) / (a**h - b**h)
        assert wald.oc(test, stats.norm(level)) == pytest.approx(oc, abs=1e-8)
        asn = (oc * math.log(b) + (1 - oc) * math.log(a)) / (0.3 * level - 0.045)
        assert wald.asn(test, stats.norm(level)) == pytest.approx(asn)
    assert wald.asn(test, stats.norm(0.15)) == pytest.approx(-math.log(a) * math.log(b) / 0.09)


def test_walds_formulas_with_a_heavy_tail():
    """Wald's h does not exist for Student's t. A Brownian motion stands in, unless there is no variance either."""
    test = SPRT(Independent(stats.norm(0), stats.norm(0.03)))
    truth = stats.t(3, 0.005)
    assert wald.oc(test, truth) == pytest.approx(wald.oc(test, stats.norm(0.005, math.sqrt(3))), abs=PROBABILITY)
    for statistic, truth in ((LEVEL, stats.cauchy()), (NESTED, NESTED.h1)):
        with pytest.raises(ValueError, match=r"use oscar_methods\.performance"):
            wald.asn(SPRT(statistic), truth)


def test_the_fixed_size_is_that_of_the_most_powerful_test():
    assert fixed_sample_size(SPRT(LEVEL, 0.01, 0.05)) == math.ceil((stats.norm.isf([0.01, 0.05]).sum() / 0.3) ** 2)
    assert fixed_sample_size(SPRT(NESTED, 0.01, 0.05)) == math.ceil(math.log(0.05) / math.log(1 / 1.2))


@pytest.mark.parametrize(("statistic", "deadline"), [(LEVEL, None), (COUNTS, None), (COUNTS, 46), (NESTED, None)])
def test_calibrated_thresholds_keep_the_error_rates_and_are_no_wider_than_they_must_be(statistic, deadline, rng):
    test = calibrate(SPRT(statistic, 0.01, 0.05, deadline))
    found = plan(test)
    assert found.to_dict()["snr"] is None and "paper" not in str(found)
    for outlook, truth, is_h1 in ((found.h0, statistic.h0, False), (found.h1, statistic.h1, True)):
        assert outlook.error < (test.pfa, test.pmiss)[is_h1] * 1.001
        errors = plain_loop(test, truth, 20_000, rng)[1] != is_h1
        assert abs(errors.mean() - outlook.error) <= Z * binomial_se(outlook.error, errors.size)
    narrower = SPRT(statistic, 0.01, 0.05, deadline, (test.log_b + 0.01, test.log_a))
    assert performance(narrower, statistic.h1).p_accept_h0 > 0.05


@pytest.mark.parametrize("statistic", [LEVEL, COUNTS], ids=str)
def test_chunks_do_not_matter(statistic, rng):
    test = SPRT(statistic, 1e-9, 1e-9)
    x = statistic.h1.rvs(2000, random_state=rng)
    stream = test.start()
    for (piece,) in pieces(x, rng=rng, count=200):
        stream.update(piece)
    assert stream.result == test.run(x) and stream.result.decision == "H1"


def test_a_sample_that_one_hypothesis_allows_decides_and_one_that_neither_allows_is_refused():
    test = SPRT(Independent(stats.uniform(0, 2), stats.uniform(1, 2)))
    for last, decision, llr in ((2.5, "H1", math.inf), (0.5, "H0", -math.inf)):
        result = test.run([1.5, 1.5, last, 7.0])
        assert (result.decision, result.n, result.llr) == (decision, 3, llr)
        assert test.statistic.llr([1.5, last, 1.5]).tolist() == [0, llr, llr]
    stream = test.start()
    stream.update([1.5])
    with pytest.raises(ValueError, match="sample 3, 7, is allowed by neither"):
        stream.update([1.5, 7.0])
    assert stream.result.n == 1
    with pytest.raises(ValueError, match="allowed by neither"):
        SPRT(COUNTS).run([1.5])


def test_a_density_that_underflows_never_decides_the_wrong_way():
    """SciPy's Laplace log-density is minus infinity at 900, which would pass for proof of a normal sample."""
    test = SPRT(Independent(stats.norm(), stats.laplace()))
    with suppress(ValueError):
        assert test.run([900.0]).decision == "H1"
    assert SPRT(Independent(stats.norm(), stats.uniform())).run([900.0]).decision == "H0"
    assert performance(test, stats.t(3)).method_name == "integral"  # its samples reach so far, but too rarely to matter


@pytest.mark.parametrize("statistic", [Independent(stats.norm(), stats.t(3)), Independent(stats.norm(), stats.norm(9))])
def test_walds_error_rates_are_the_allowed_ones_however_far_the_tails_reach(statistic):
    test = SPRT(statistic, 0.01, 0.05)
    assert (wald.oc(test, statistic.h0), wald.oc(test, statistic.h1)) == pytest.approx((0.99, 0.05))


def test_a_parameter_may_be_a_list():
    some, more = stats.poisson_binom([0.1, 0.5]), stats.poisson_binom(p=[0.4, 0.6])
    assert str(Independent(some, more)).startswith("Independent(poisson_binom(")


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: Independent(0.0, stats.norm()), "h0 must be one frozen"),
        (lambda: Independent(stats.norm(), stats.gamma), "h1 must be one frozen"),
        (lambda: Independent(stats.norm([0, 1]), stats.norm()), "h0 must be one frozen"),
        (lambda: Independent(stats.norm(0, -1), stats.norm()), "SciPy does not allow"),
        (lambda: Independent(stats.norm(), stats.poisson(1)), "both continuous or both discrete"),
        (lambda: performance(SPRT(Independent(stats.norm(), stats.norm()))), "never decide"),
        (lambda: simulate(SPRT(Independent(stats.norm(), stats.norm()))), "never decide"),
        (lambda: performance(SPRT(RARE), method="simulation"), "one trial takes about"),
        (lambda: performance(SPRT(LEVEL), 0.1), "give the true distribution"),
        (lambda: performance(SPRT(COUNTS), stats.norm(3)), "allowed by neither"),
        (lambda: simulate(SPRT(LEVEL), noise="pink"), "describes the data fully"),
        (lambda: wald.oc(SPRT(Energy(0.1)), stats.norm()), "only for Independent"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
