"""Each formula against something independent, away from equal error rates and from a start at zero."""

import numpy as np
import pytest
from helpers import Z
from scipy import integrate, linalg, signal, special, stats

from oscar_lib import SPRT, Energy, Fisher, fixed_sample_size, laws
from oscar_lib.chain import lowpass
from oscar_lib.models import Baseband
from oscar_lib.noise import Noise
from oscar_lib.simulation import Simulation
from oscar_lib.stats.base import Walk
from oscar_lib.stats.pairwise import Pairwise
from oscar_lib.theory import wald
from oscar_methods import Balanced, Bank, Filtered, Telegraph, plan
from oscar_methods.planning import balanced_scores, passbands, ratio_paths
from oscar_methods.planning.diffusion import Diffusion
from oscar_tool.analysis.front import Front, Kept

PFA, PMISS = 0.003, 0.2
LAGS = np.arange(-400, 401)


def name(value):
    return type(value).__name__


@pytest.mark.parametrize(
    ("statistic", "b", "a"),
    [(s, 0.2 / 0.997, 0.8 / 0.003) for s in (Energy(0.1), Fisher(0.1), Telegraph(0.1, 0.04), Filtered(0.1, 0.04))]
    + [(s, 0.2, 1 / 0.003) for s in (Bank.grid(0.1), Balanced(0.1, 0.04))],
    ids=name,
)
def test_thresholds_are_walds_or_villes(statistic, b, a):
    test = SPRT(statistic, PFA, PMISS)
    assert np.exp([test.log_b, test.log_a, test.midpoint]) == pytest.approx([b, a, np.sqrt(a * b)])


def test_a_grid_weighs_a_stronger_spin_less(rng):
    x = rng.normal(0, 1.5, 200)
    ratios = [Telegraph(snr, p, 2.0).llr(x) for snr in (0.1, 0.3) for p in (0.01, 0.2)]
    expected = special.logsumexp(ratios, axis=0, b=np.array([[3], [3], [1], [1]]) / 8)
    assert Bank.grid(0.1, (0.01, 0.2), (1, 3), 2.0).llr(x) == pytest.approx(expected)


def shortest_fixed_test(snr, channels):
    """By trying every length, with SciPy's laws."""
    n = np.arange(1, 3000)
    law = stats.chi2(n) if channels == 1 else stats.f(n, n)
    return n[law.cdf(law.isf(PFA) / (1 + snr)) <= PMISS][0]


@pytest.mark.parametrize("noise_var", [2.0, None])
def test_fixed_sizes_by_trying_every_length(noise_var):
    paper = Filtered(0.05, 0.02, noise_var)
    h = lowpass.LowPass(paper.cutoff).update(signal.unit_impulse(600))
    kept_snr = 0.05 * (h @ 0.96 ** np.abs(np.subtract.outer(*[np.arange(600)] * 2)) @ h) / (h @ h)
    expected = round(2 * np.pi / paper.cutoff) * shortest_fixed_test(kept_snr, paper.channels)
    filtering = [paper, Telegraph(0.05, 0.02, noise_var), Bank.grid(0.05, (0.001, 0.02), noise_var=noise_var)]
    for statistic in filtering + [Balanced(0.05, 0.02)] * (noise_var is None):
        assert fixed_sample_size(SPRT(statistic, PFA, PMISS)) == expected
    assert paper.own_fixed_size(PFA, PMISS) == expected
    plain = [Energy(0.5, noise_var)] if noise_var else [Fisher(0.5), Pairwise(0.5)]
    for statistic in [*plain, Telegraph(0.5, 0.5, noise_var)]:
        assert fixed_sample_size(SPRT(statistic, PFA, PMISS)) == shortest_fixed_test(0.5, paper.channels)
    assert plain[0].own_fixed_size(PFA, PMISS) == shortest_fixed_test(0.5, paper.channels)


@pytest.mark.parametrize("statistic", [Telegraph(0.01, 0.01), Pairwise(0.1), Bank.grid(0.01)], ids=name)
def test_a_gaussian_ratio_has_the_error_rates_at_its_own_fixed_size(statistic):
    down, up = statistic.own_fixed_size(PFA, PMISS) * np.array(statistic.drifts())
    threshold = stats.norm(down, np.sqrt(-2 * down)).isf(PFA)
    assert stats.norm(up, np.sqrt(2 * up)).cdf(threshold) == pytest.approx(PMISS, rel=1e-3)


def test_balanced_takes_the_fewest_whole_blocks_that_a_gaussian_ratio_needs():
    statistic = Balanced(0.3, 0.04)
    n = statistic.own_fixed_size(1e-12, PMISS)
    down, up = np.outer(statistic.drifts(), [n, n - statistic.block])
    misses = stats.norm(up, np.sqrt(2 * up)).cdf(stats.norm(down, np.sqrt(-2 * down)).isf(1e-12))
    assert n % statistic.block == 0 and misses[0] <= PMISS < misses[1]


@pytest.mark.parametrize("upper", [False, True])
@pytest.mark.parametrize("n", [7, 100_001])
def test_quantiles_on_both_sides_of_the_change_to_expansions(n, upper):
    for quantile, law in (
        (laws.log_energy_quantile, stats.chi2(n, scale=1 / n)),
        (laws.log_ratio_quantile, stats.f(n, n)),
    ):
        for tail in (1e-5, 1e-12):  # the expansions' last terms show only far out
            point = np.exp(quantile(n, tail, upper))
            assert (law.sf if upper else law.cdf)(point) == pytest.approx(tail, rel=1e-9, abs=0)


def mean_exit_time(drift, low, high, start):
    """Of a Brownian log-likelihood ratio, from its differential equation."""
    x = np.linspace(low, high, 50)
    found = integrate.solve_bvp(
        lambda _, u: [u[1], -(1 + drift * u[1]) / abs(drift)], lambda a, b: [a[0], b[0]], x, np.zeros((2, 50)), tol=1e-6
    )
    return found.sol(start)[0]


@pytest.mark.parametrize("llr", [-1.2, 3.0])
def test_still_to_expect_away_from_zero(llr):
    test, drifts = SPRT(Energy(0.2), PFA, PMISS), (0.2 / 2.4 - np.log(1.2) / 2, 0.1 - np.log(1.2) / 2)
    expected = [mean_exit_time(drift, test.log_b, test.log_a, llr) for drift in drifts]
    assert wald.remaining(test, 40, llr) == pytest.approx(expected, rel=1e-5)
    assert wald.remaining(SPRT(Energy(0.2), PFA, PMISS, 50), 40, llr) == (10, 10)
    assert wald.remaining(test, 40, test.log_a) == wald.remaining(SPRT(Energy(0.2), max_samples=40), 40, llr) == (0, 0)
    assert np.all(np.less(wald.remaining(test, 40, test.log_b - 1), expected))  # a bank's mean can be there


@pytest.mark.parametrize("snr", [0.003, 0.05])
def test_a_telegraph_doubts_its_drift_as_much_as_it_should(snr):
    """Without memory the steps are independent, log cosh(√snr x) - snr / 2, and their mean is an integral."""
    (z, weights), statistic, errors = np.polynomial.hermite_e.hermegauss(60), Telegraph(snr, 0.5), []
    for true_snr in (0, snr):
        exact = np.average(np.log(np.cosh(np.sqrt(snr) * (z + np.sqrt(true_snr)))), weights=weights) - snr / 2
        walk = statistic.walk(true_snr)
        errors.append(abs(walk.drift / exact - 1) / walk.doubt)
        assert walk.variance == pytest.approx(snr**2 / 2, rel=2 * walk.doubt)
    assert 0.1 < max(errors) < 1


@pytest.mark.parametrize("true_snr", [0, 0.2, 0.5, 3])
def test_fishers_walk_is_the_limit_of_its_exact_moments(true_snr):
    n, walk = 10**6, Fisher(0.5).walk(true_snr)
    z, weights = np.polynomial.hermite_e.hermegauss(20)
    ratio = stats.f(n, n, scale=1 + true_snr).ppf(stats.norm.cdf(z.clip(-6, 6)))
    llr = n / 2 * np.log(1.5) + n * np.log((1 + ratio) / (1.5 + ratio))
    mean = np.average(llr, weights=weights)
    assert [mean, np.average((llr - mean) ** 2, weights=weights)] == pytest.approx(
        [n * walk.drift, n * walk.variance], 1e-3
    )


@pytest.mark.parametrize("drift", [-0.004, 0.0, 0.007])
def test_the_diffusion_under_a_deadline_by_its_series_of_sines(drift):
    test, low, high = SPRT(Energy(1), max_samples=300, thresholds=(-1.0, 2.5)), -1.1, 2.8
    found = Diffusion(test, Walk(drift, 0.01, 0.01, (0.1, 0.3), slack=3.0))
    k = np.arange(1, 400) * np.pi / (high - low)
    rates = 0.01 * k**2 / 2 + drift**2 / 0.02

    def masses(first, last):
        x, weights = special.roots_legendre(500)
        x, weights = first + (x + 1) * (last - first) / 2, weights * (last - first) / 2
        return (
            2 / (high - low) * np.sin(-k * low) * (np.sin(np.outer(k, x - low)) @ (weights * np.exp(100 * drift * x)))
        )

    assert found.survival(120) == pytest.approx(masses(low, high) @ np.exp(-120 * rates))
    assert found.asn == pytest.approx(masses(low, high) @ (-np.expm1(-300 * rates) / rates), rel=1e-5)
    # Those that would ever leave at the top, less those still to do so, plus those then above the midpoint.
    x = np.linspace(low, high, 4001)
    density = (
        2
        / (high - low)
        * np.exp(100 * drift * x)
        * (np.sin(np.outer(x - low, k[:30])) @ (np.sin(-k * low) * np.exp(-300 * rates))[:30])
    )
    scale = (x - low) * special.exprel(-200 * drift * (x - low))
    ever = np.interp(0, x, scale) / scale[-1] - integrate.trapezoid(density * scale / scale[-1], x)
    assert found.p_accept_h1 == pytest.approx(ever + masses(0.75, high) @ np.exp(-300 * rates), rel=1e-5)
    assert found.p_accept_h0 == pytest.approx(1 - found.p_accept_h1)


@pytest.mark.parametrize("flip_prob", [0.03, 0.5, 0.8])
def test_the_spins_spectrum_is_the_transform_of_its_correlation(flip_prob):
    omega = np.array([0.0, 0.1, 2.0])
    expected = np.cos(np.outer(omega, LAGS)) @ (1 - 2 * flip_prob) ** np.abs(LAGS)
    assert laws.spin_density(flip_prob, omega) == pytest.approx(expected)


def overlap(p, q):
    """Of two spins' correlations, summed over the lags."""
    return np.sum(((1 - 2 * p) * (1 - 2 * q)) ** np.abs(LAGS))


def test_faint_telegraphs_move_as_sums_over_lags_say():
    a, b = Telegraph(1e-5, 0.02), Telegraph(3e-5, 0.2)
    walk = passbands.walk(a, 4e-5, 0.1)
    assert [walk.variance, walk.wald_variance] == pytest.approx([1e-10 * overlap(0.02, 0.02) / 2] * 2, rel=0.01, abs=0)
    assert walk.drift / 1e-10 == pytest.approx(2 * overlap(0.02, 0.1) - overlap(0.02, 0.02) / 4, rel=0.01)
    together = overlap(0.02, 0.2) / np.sqrt(overlap(0.02, 0.02) * overlap(0.2, 0.2))
    assert passbands.correlations([a, b], 4e-5, 0.1) == pytest.approx(
        np.array([[1, together], [together, 1]]), rel=0.01
    )


def test_correlations_under_a_strong_spin_are_those_of_quadratic_forms():
    """For Gaussian data of covariance C, the forms x'Ax and x'Bx have the covariance 2 tr(ACBC)."""

    def covariance(snr, flip_prob):
        return np.eye(201) + snr * linalg.toeplitz((1 - 2 * flip_prob) ** np.arange(201))

    members = Telegraph(0.1, 0.05), Telegraph(0.4, 0.3)
    forms = [(np.eye(201) - np.linalg.inv(covariance(m.snr, m.flip_prob))) @ covariance(0.2, 0.1) for m in members]
    (aa, ab), (_, bb) = [[a[100] @ b[:, 100] for b in forms] for a in forms]  # per sample, far from both ends
    assert passbands.correlations(members, 0.2, 0.1)[0, 1] == pytest.approx(ab / np.sqrt(aa * bb), rel=1e-3)


def test_a_coarser_sample_keeps_the_memory_and_the_information():
    snr, flip_prob = passbands.coarser(0.003, 0.01, 7)
    assert flip_prob == pytest.approx(stats.binom.pmf([1, 3, 5, 7], 7, 0.01).sum())
    assert snr**2 * overlap(flip_prob, flip_prob) == pytest.approx(7 * 0.003**2 * overlap(0.01, 0.01), rel=1e-3)


@pytest.mark.parametrize(
    "statistic", [Telegraph(0.01, 0.2), Filtered(0.05, 0.1), Filtered(0.05, 0.1, None, keep_every=1)], ids=name
)
def test_movement_under_another_faint_spin_against_one_long_record(statistic, rng):
    block, blocks, ratio = 1000, 1000, ratio_paths.from_formulas(statistic, 0.02, 0.06)
    gains = np.diff(statistic.llr(*Baseband(0.02, 0.06, rng=rng).draw(block * blocks, statistic.channels))[::block])
    assert abs(gains.mean() - block * ratio.drift) < Z * stats.sem(gains)
    assert abs(gains.var() - block * (ratio.spreads[0] * ratio.spread_ratio) ** 2) < Z * stats.sem(
        (gains - gains.mean()) ** 2
    )


@pytest.mark.parametrize("spin", [0, 1])
def test_balanced_drifts_against_one_long_record(spin, rng):
    statistic = Balanced(0.1, 0.04)
    path = statistic.llr(*Baseband(0.1 * spin, 0.04, rng=rng).draw(4000 * statistic.block, 2))
    gains = np.diff(path[:: statistic.block]) / statistic.block
    assert abs(gains.mean() - statistic.drifts()[spin]) < Z * stats.sem(gains)


def test_balanced_finds_the_spins_phase_with_an_honest_error():
    statistic, found = Balanced(0.3, 0.04, any_phase=True), []
    for seed in range(200):
        stream = SPRT(statistic, thresholds=(-np.inf, np.inf)).start()
        stream.update(*Baseband(0.3, 0.04, 5.0, rng=seed, phase_deg=-25).draw(4000, 2))
        found.append(statistic.phase_deg(stream.memory))
    angles, errors = np.transpose(found)
    assert abs(angles.mean() + 25) < Z * stats.sem(angles)
    assert angles.std() / errors.mean() < 1 + Z / np.sqrt(2 * 200) and errors.mean() < 2 * angles.std()


def test_turning_the_channels_turns_the_phase_and_leaves_its_error():
    statistic, (i, q), found = Balanced(1.0, 0.04, any_phase=True), Baseband(1.0, 0.04, rng=1).draw(3000, 2), []
    for degrees in (0, 40):
        turned, stream = (i + 1j * q) * np.exp(1j * np.radians(degrees)), SPRT(statistic, 1e-99, 1e-99).start()
        stream.update(turned.real, turned.imag)
        found.append(statistic.phase_deg(stream.memory))
    assert found[1] == pytest.approx((found[0][0] + 40, found[0][1]))


def test_simulated_blocks_scatter_from_trial_to_trial_as_the_sampled_scores_did(rng):
    """Some records bet more boldly than others throughout, which spreads their totals far more than chance does."""
    trials, blocks = 2000, np.arange(1.0, 41)
    scale = 1 + np.sqrt(0.2 / (blocks + 4)) * rng.standard_normal((trials, 1))
    sampled = np.repeat(scale, 4, axis=0) * rng.normal(0.1, 0.02, (4 * trials, blocks.size))
    by_blocks = balanced_scores._tabulated(ratio_paths.BrownianRatio(0.0, 0.0, (1.0,), block=9), 0.9, sampled[None])
    motion = np.cumsum(3 * rng.standard_normal((blocks.size, 1, trials)), axis=0)
    played = by_blocks.path(9 * blocks, motion, by_blocks.start(trials, rng))[-1]
    expected = np.log1p(0.9 * np.tanh(sampled[::4])).sum(axis=1)
    assert abs(played.mean() - expected.mean()) < Z * np.sqrt(2) * stats.sem(expected)
    assert played.std() == pytest.approx(expected.std(), rel=Z / np.sqrt(trials))


def test_a_simulations_standard_errors():
    run = Simulation(np.array([3, 9, 4, 20]), np.array([True, False, False, False]), np.zeros(4))
    assert [run.asn, run.asn_se, run.p_accept_h1] == pytest.approx([9, stats.sem(run.n), 0.25])
    assert run.p_se == pytest.approx(stats.binom.std(4, 2 / 6) / 4)


def test_a_plan_puts_each_error_under_its_own_hypothesis():
    found = plan(SPRT(Energy(0.001), PFA, PMISS), rate=50.0)
    fields, test = found.to_dict(), found.test
    assert [found.h0.error, found.h1.error] == pytest.approx([PFA, PMISS], rel=0.01) and not found.warnings
    for outlook, true_snr in ((fields["h0"], 0), (fields["h1"], 0.001)):
        assert outlook["asn_seconds"] == pytest.approx(wald.asn(test, true_snr) / 50, rel=0.01)
        assert outlook["rse"] == pytest.approx(wald.rse(test, true_snr), rel=0.01)
        assert outlook["rse"] * outlook["asn"] == pytest.approx(50 * fields["fixed_seconds"])
        assert outlook["median"] < outlook["asn"] < outlook["q95"]


def test_a_swinging_level_keeps_its_period_and_depth_across_chunks(rng):
    source = Baseband(0, rng=rng, noise=Noise(swing=0.6, swing_period=50.0))
    power = np.concatenate([source.draw(1013)[0] for _ in range(100)]) ** 2
    turned = power * np.exp(2j * np.pi * np.arange(power.size) / 50)
    assert abs(abs(turned.mean()) - 0.6 / 1.18) < Z * stats.sem(power) and abs(power.mean() - 1) < Z * stats.sem(power)


def test_a_leak_counts_twice_against_the_other_channel():
    kept = Kept(in_phase=0.7, quadrature=0.1, noise=0.8)
    assert kept.snr(2.0, False) == pytest.approx(2 * 0.7 / 0.8)
    assert 1 + kept.snr(2.0, True) == pytest.approx((0.8 + 2 * 0.7) / (0.8 + 2 * 0.1))


@pytest.mark.parametrize("out_rate", [None, 950])
def test_the_input_that_some_pairs_take(out_rate):
    front = Front(11_025, 0.005, 3e-4, out_rate, carrier=3000)
    x = np.cos(2 * np.pi * 3000 / 11_025 * np.arange(front.input_samples(70)))
    assert front.correlator.update(front.estimator.update(x) if out_rate else x)[0].size == 70
