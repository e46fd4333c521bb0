"""Trials that share their noise."""

import numpy as np
import pytest
from helpers import P_VALUE, Z, binomial_se
from scipy.stats import ks_2samp

from oscar_lib import SPRT, Energy, simulate
from oscar_methods import Filtered, Telegraph, performance
from oscar_methods.races import Entry, race

ENTRIES = {
    "no spin": Entry(SPRT(Energy(0.3), 0.1, 0.01), 1500, 0.0, 0.5),
    "a deadline": Entry(SPRT(Energy(0.3), 0.01, 0.1, max_samples=200), 1500, 0.2, 0.5, "gaussian"),
    "two channels": Entry(SPRT(Telegraph(0.2, 0.04, None)), 600, 0.2, 0.1),
    "a walk": Entry(SPRT(Filtered(0.2, 0.04, keep_every=3)), 600, 0.4, 0.04, "sphere"),
}


@pytest.fixture(scope="module")
def runs():
    return race(ENTRIES, rng=1)


@pytest.mark.parametrize("name", ["no spin", "a deadline"])
def test_against_the_integral_equation(runs, name):
    entry, run = ENTRIES[name], runs[name]
    exact = performance(entry.test, entry.true_snr)
    assert run.n.size == entry.trials and abs(run.asn - exact.asn) < Z * run.asn_se
    assert abs(run.p_accept_h1 - exact.p_accept_h1) < Z * binomial_se(exact.p_accept_h1, entry.trials)
    assert abs(np.corrcoef(run.n[1:], run.n[:-1])[0, 1]) < Z / np.sqrt(entry.trials)


@pytest.mark.parametrize("name", ["two channels", "a walk"])
def test_against_separate_trials(runs, name):
    test, trials, snr, flip_prob, model = ENTRIES[name]
    separate = simulate(test, snr, trials, rng=2, true_flip_prob=flip_prob, model=model)
    assert ks_2samp(runs[name].n, separate.n).pvalue > P_VALUE


def test_the_noise_is_scaled_to_what_each_test_expects():
    runs = race({level: Entry(SPRT(Energy(0.1, noise_var=level)), 10, 0.0, 0.5) for level in (1.0, 4.0)}, 1)
    assert runs[1.0].n.tolist() == runs[4.0].n.tolist()
