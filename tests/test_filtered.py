"""The paper's detector at any spacing of the kept samples."""

import numpy as np
import pytest
from helpers import Z, binomial_se, pieces
from scipy import signal

from oscar_lib import SPRT, fixed_sample_size, simulate
from oscar_lib.chain import lowpass
from oscar_lib.models import Baseband
from oscar_lib.simulation import standard_error
from oscar_lib.theory import wald
from oscar_methods import Bank, Filtered, Telegraph
from oscar_methods.stats.redundancy import redundancy

# A fast spin keeps the trials short. After the filter its SNR is 0.13, as at the paper's -20 dB.
SNR, FLIP_PROB = 0.05, 0.2
each_kind = pytest.mark.parametrize(
    "statistic",
    [Filtered(SNR, FLIP_PROB, *rest) for rest in ((2.0,), (2.0, None, 1), (2.0, None, 3), (None, None, 1))],
    ids=lambda statistic: f"{statistic.channels} channels, one in {statistic.step}",
)


@pytest.mark.parametrize(
    ("cutoff", "step", "snr", "flip_prob"),
    [(1.1, 1, 0.0, 0.04), (lowpass.matched_cutoff(0.38), 2, 0.3, 0.38), (1.1, 3, 2.0, 0.01), (2.0, 1, 5.0, 0.8)],
)
def test_redundancy_against_sums_over_the_impulse_response(cutoff, step, snr, flip_prob):
    alpha, r, taps = lowpass.pole(cutoff), 1 - 2 * flip_prob, np.arange(14)
    h = signal.lfilter([(1 - alpha) / 2] * 2, [1, -alpha], signal.unit_impulse(taps.size))

    def covariances(lag):
        """Of two outputs that far apart: of their noise, of their spin, and the mean product of its squares."""
        a, b, c, d = np.sort(np.meshgrid(taps, taps, taps + lag, taps + lag, indexing="ij"), axis=0)
        apart = np.abs(taps[:, None] - taps - lag)
        return h @ (apart == 0) @ h, snr * h @ r**apart @ h, snr**2 * r ** (b - a + d - c) @ h @ h @ h @ h

    noise, spin, squares = np.transpose([covariances(lag) for lag in range(0, 16, step)])
    terms = 2 * noise**2 + 4 * noise * spin + squares - spin[0] ** 2
    expected = (2 * terms.sum() - terms[0]) / (2 * (noise[0] + spin[0]) ** 2)
    assert redundancy(cutoff, step, snr, flip_prob) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("noise_var", [2.0, None])
@pytest.mark.parametrize("step", [1, 7])
def test_it_is_the_chain_over_the_redundancy_however_the_data_is_cut(noise_var, step, rng):
    statistic = Filtered(0.1, 0.04, noise_var, keep_every=step)
    data = Baseband(0.1, 0.04, 2.0, rng=rng).draw(8000, statistic.channels)
    kept = [lowpass.LowPass(statistic.cutoff).update(x)[step - 1 :: step] for x in data]
    levels = np.r_[0, statistic.inner.llr(*kept)] / redundancy(statistic.cutoff, step)
    path = statistic.llr(*data)
    assert path == pytest.approx(levels[np.arange(1, 8001) // step])
    test = SPRT(statistic, 0.001, 0.05)
    n, stream = np.flatnonzero((path >= test.log_a) | (path <= test.log_b))[0] + 1, test.start()
    for piece in pieces(*(x[: n + 50] for x in data), rng=rng):
        stream.update(*piece)
    assert (stream.result.n, stream.result.llr) == (n, path[n - 1])
    assert SPRT(Bank([statistic]), thresholds=(test.log_b, test.log_a)).run(*data).n == n


def test_the_papers_spacing_is_the_default():
    paper = Filtered(0.01, 0.04)
    assert (paper.step, paper.redundancy, fixed_sample_size(SPRT(paper))) == (75, 1, 182_550)
    assert "keep_every" not in repr(paper) and repr(Filtered(0.01, 0.04, keep_every=2)).endswith("keep_every=2)")
    assert Filtered(0.01, 0.04, keep_every=75).redundancy == pytest.approx(1, abs=1e-4)
    for bad in (0, 1.5, "1"):
        with pytest.raises(ValueError, match="keep_every"):
            Filtered(0.01, 0.04, keep_every=bad)


@each_kind
@pytest.mark.parametrize("share", [0, 1, 3])
def test_drift_and_variance_against_one_long_record(statistic, share, rng):
    block, blocks = 60 * 13, 1500  # a whole number of kept samples at every spacing
    data = Baseband(share * SNR, FLIP_PROB, 2.0, rng=rng).draw(block * blocks, statistic.channels)
    gains, walk = np.diff(statistic.llr(*data)[block - 1 :: block]), statistic.walk(share * SNR)
    assert abs(gains.mean() - block * walk.drift) < Z * standard_error(gains)
    assert abs(gains.var() - block * walk.variance) < Z * standard_error((gains - gains.mean()) ** 2)
    if share <= 1:
        assert statistic.drifts()[share] == pytest.approx(walk.drift)


@each_kind
@pytest.mark.parametrize("spin", [0, 1])
def test_walds_formulas_and_the_error_rates_hold_when_these_differ(statistic, spin):
    test, trials = SPRT(statistic, pfa=0.05, pmiss=0.2), 600
    run, allowed = simulate(test, spin * SNR, trials, rng=1), (test.pfa, test.pmiss)[spin]
    assert abs(abs(spin - run.p_accept_h1) - allowed) < Z * binomial_se(allowed, trials)
    assert abs(wald.asn(test, spin * SNR) - run.asn) < Z * run.asn_se


def test_the_fixed_size_holds_for_a_spin_that_is_strong_after_the_filter():
    statistic, trials = Filtered(0.1, 0.04, keep_every=1), 2000
    fixed = SPRT(statistic, max_samples=statistic.fixed_size(0.05, 0.05), thresholds=(-np.inf, np.inf))
    h0, h1 = (simulate(fixed, snr, trials, rng=seed).llr for seed, snr in enumerate((0.0, 0.1)))
    assert abs(np.mean(h1 <= np.quantile(h0, 0.95)) - 0.05) < Z * np.sqrt(2) * binomial_se(0.05, trials)


@each_kind
def test_the_fixed_size_is_just_enough_for_unequal_error_rates(statistic):
    pfa, pmiss, trials = 0.1, 0.3, 1000
    fixed = SPRT(statistic, max_samples=statistic.fixed_size(pfa, pmiss), thresholds=(-np.inf, np.inf))
    h0, h1 = (simulate(fixed, snr, trials, rng=seed).llr for seed, snr in enumerate((0.0, SNR)))
    misses = np.mean(h1 <= np.quantile(h0, 1 - pfa))
    # The threshold is estimated too. The slope of misses against false alarms there is the likelihood ratio.
    slope = np.exp(np.quantile(h0, 1 - pfa))
    assert abs(misses - pmiss) < Z * np.hypot(binomial_se(pmiss, trials), slope * binomial_se(pfa, trials))


def test_a_very_small_false_alarm_rate_holds_despite_the_skew(rng):
    """A false alarm's probability is the mean, over spins found, of one over the exact likelihood ratio."""
    statistic, exact = Filtered(0.1, 0.04, keep_every=1), Telegraph(0.1, 0.04)
    records = [Baseband(0.1, 0.04, rng=rng).draw(5000)[0] for _ in range(600)]

    def false_alarms(test):
        results = [(x, test.run(x)) for x in records]
        weights = np.array([np.exp(-exact.llr(x[: end.n])[-1]) * (end.decision == "H1") for x, end in results])
        return weights.mean(), standard_error(weights)

    rate, se = false_alarms(SPRT(statistic, pfa=1e-6))
    assert rate < 1e-6 + Z * se
    rate, se = false_alarms(SPRT(statistic, thresholds=exact.thresholds(1e-6, 0.02)))
    assert rate > 1e-6 + Z * se  # with Wald's own thresholds
