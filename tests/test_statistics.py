import itertools
import json
from dataclasses import dataclass

import mpmath as mp
import numpy as np
import pytest
from helpers import Z, binomial_se, pieces, reference
from scipy import integrate, special, stats

from oscar_lib import SPRT, Energy, Fisher, fixed_sample_size, simulate
from oscar_lib.chain import lowpass
from oscar_lib.models import Baseband
from oscar_lib.stats.base import Statistic
from oscar_lib.stats.pairwise import Pairwise
from oscar_methods import Balanced, Bank, Filtered, Telegraph

ALL = [
    Energy(0.1, 2.0), Fisher(0.1), Pairwise(0.2), Telegraph(0.02, 0.04, 2.0), Telegraph(0.3, 0.3, None),
    Filtered(0.05, 0.04, 2.0), Filtered(0.05, 0.04, None), Bank.grid(0.02, noise_var=2.0),
    Bank.grid(0.02, noise_var=None), Bank.grid(0.1, (0.03, 0.1), noise_var=2.0, member=Filtered),
    Balanced(0.03, 0.04), Balanced(0.1, 0.01, any_phase=True), Bank.grid(0.1, (0.01, 0.1), [1], member=Balanced),
]  # fmt: skip
every = pytest.mark.parametrize("statistic", ALL, ids=lambda s: f"{type(s).__name__}{s.channels}")


def test_energy_and_fisher_are_log_density_ratios(rng):
    i, q = rng.normal(0, 1.5, (2, 300))
    n, ratio = np.arange(1, 301), np.cumsum(i**2) / np.cumsum(q**2)
    gaussian = np.cumsum(stats.norm.logpdf(i, scale=np.sqrt(2.8)) - stats.norm.logpdf(i, scale=np.sqrt(2)))
    assert Energy(0.4, 2.0).llr(i) == pytest.approx(gaussian)
    assert Fisher(0.4).llr(i, q) == pytest.approx(stats.f.logpdf(ratio, n, n, scale=1.4) - stats.f.logpdf(ratio, n, n))
    each = stats.f.logpdf((i / q) ** 2, 1, 1, scale=1.4) - stats.f.logpdf((i / q) ** 2, 1, 1)
    assert Pairwise(0.4).llr(i, q) == pytest.approx(np.cumsum(each))


def forward_log_likelihood(log_densities, transitions):
    """The textbook forward algorithm of a hidden Markov model, in logarithms, after each sample."""
    with np.errstate(divide="ignore"):
        log_transitions = np.log(transitions)
    predicted = np.log([0.5, 0.5])
    path = []
    for log_density in log_densities:
        joint = predicted + log_density
        path.append(np.logaddexp.reduce(joint))
        predicted = np.logaddexp.reduce(joint[:, None] + log_transitions, axis=0)
    return np.array(path)


@pytest.mark.parametrize(("snr", "p"), [(0.01, 0.04), (1.0, 0.001), (30.0, 0.7), (1e3, 0.04), (0.2, 0.0)])
def test_telegraph_agrees_with_the_forward_algorithm(snr, p):
    (x,) = Baseband(snr, p, 3.0, rng=1).draw(20_000)
    levels = np.sqrt(3 * snr) * np.array([1, -1])
    with_spin = stats.norm.logpdf(x[:, None], loc=levels, scale=np.sqrt(3))
    without = stats.norm.logpdf(x[:, None], scale=np.sqrt(3))
    expected = forward_log_likelihood(with_spin - without, [[1 - p, p], [p, 1 - p]])
    np.testing.assert_allclose(Telegraph(snr, p, 3.0).llr(x), expected, rtol=1e-9, atol=1e-7)


def test_telegraph_survives_huge_samples():
    path = Telegraph(0.01, 0.04).llr([1e6, -1e6, 0.0, 1e100])
    assert path[:2] == pytest.approx(np.cumsum([1e5 + np.log(0.5) - 0.005, 1e5 + np.log(0.04) - 0.005]), rel=1e-13)
    assert path[3] == pytest.approx(1e99)


@pytest.mark.parametrize("snr", [0.01, 0.1, 2.0, 50.0])
def test_angle_form_sums_over_spin_paths_and_noise_radii(snr, rng):
    i, q = Baseband(snr, 0.2, 7.0, rng=rng).draw(6, 2)

    def angle_ratio(cosine):
        return integrate.quad(lambda r: r * np.exp(-(r**2 + snr) / 2 + r * np.sqrt(snr) * cosine), 0, 40, epsabs=0)[0]

    each = {s: [angle_ratio(s * c) for c in i / np.hypot(i, q)] for s in (1, -1)}
    total = sum(
        0.5 * np.prod(np.where(np.diff(path), 0.2, 0.8)) * np.prod([each[s][k] for k, s in enumerate(path)])
        for path in itertools.product((1, -1), repeat=6)
    )
    assert Telegraph(snr, 0.2, None).llr(i, q)[-1] == pytest.approx(np.log(total), rel=1e-8)


def test_filtered_is_the_chain_then_the_energy(rng):
    x, cutoff = rng.standard_normal(1030), 2 * np.pi / 80
    kept = lowpass.Subsampler(80).update(lowpass.LowPass(cutoff).update(x))
    inner = Energy(0.01 * lowpass.snr_gain(cutoff, 0.04), lowpass.noise_gain(cutoff)).llr(kept)
    assert Filtered(0.01, 0.04, cutoff=cutoff).llr(x) == pytest.approx(np.r_[0, inner][np.arange(1, 1031) // 80])


def test_bank_is_the_weighted_mean_and_names_the_true_rate():
    members = [Telegraph(0.1, p) for p in (0.001, 0.01, 0.1)]
    (x,) = Baseband(0.1, 0.01, rng=1).draw(30_000)
    mixture = special.logsumexp([m.llr(x) for m in members], axis=0, b=np.array([[0.5], [0.25], [0.25]]))
    assert Bank(members, [2, 1, 1]).llr(x) == pytest.approx(mixture)
    assert SPRT(Bank(members), 1e-100).run(x).favoured == members[1]


@every
@pytest.mark.parametrize("spin", [0, 1])
def test_the_fast_path_stops_where_a_plain_search_does_however_the_data_is_cut(statistic, spin, rng):
    test = SPRT(statistic, 0.01, 0.03)
    for _ in range(5):
        data = Baseband(spin * statistic.snr, statistic.spin[1], 2.0, statistic.spin[0], rng).draw(
            120_000, statistic.channels
        )
        path = statistic.llr(*data)
        best = np.max([m.llr(*data) for m in statistic.members], axis=0) if isinstance(statistic, Bank) else path
        n = int(np.flatnonzero((path >= test.log_a) | (best <= test.log_b))[0]) + 1
        whole = test.run(*data)
        assert (whole.n, whole.llr, whole.decision) == (n, path[n - 1], "H1" if path[n - 1] > 0 else "H0")
        state = test.start().state()
        for piece in pieces(*(x[: n + 50] for x in data), rng=rng):
            stream = test.start()
            stream.restore(json.loads(json.dumps(state)))
            result, state = stream.update(*piece), stream.state()
        assert result == whole


@every
def test_bad_samples_are_named_and_leave_the_stream_as_it_was(statistic, rng):
    data, stream = rng.standard_normal((statistic.channels, 50_000)), SPRT(statistic).start()
    before = stream.update(*data[:, :10])
    data[-1, 40_000] = np.inf
    with pytest.raises(ValueError, match="sample 40011"):
        stream.update(*data)
    assert stream.result == before
    with pytest.raises(ValueError, match="takes"):
        stream.update(*np.zeros((3 - statistic.channels, 5)))


@pytest.mark.parametrize(("n", "scale", "decision"), [(10, 1.2, "H1"), (10, 0.9, "H0"), (9, 1.2, "undecided")])
def test_the_rule_at_the_deadline(n, scale, decision):
    result = SPRT(Energy(0.1), max_samples=10).run(np.full(n + 5 * (n == 10), scale))
    assert (result.decision, result.n, result.truncated) == (decision, n, n == 10)


def test_the_deadline_uses_the_midpoint_of_unequal_thresholds():
    assert SPRT(Energy(0.1), thresholds=(-1, 5), max_samples=10).run(np.full(10, 1.2)).decision == "H0"


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Energy(0), "snr"), (lambda: Fisher(np.nan), "snr"), (lambda: Energy("1"), "snr"),
        (lambda: Energy(1, -1), "noise_var"), (lambda: Telegraph(1, 1.5), "flip_prob"),
        (lambda: Bank([]), "one or more"),
        (lambda: Bank([Energy(1), Fisher(1)]), "share one noise_var"), (lambda: SPRT(Energy(1), 0.5, 0.5), "below 1"),
        (lambda: SPRT(Energy(1), thresholds=(1, 2)), "log_b < 0"), (lambda: SPRT(Energy(1), max_samples=2.5), "whole"),
        (lambda: Fisher(1).llr([1, 2], [1]), "differ in length"), (lambda: Energy(1).llr([1j]), "real numbers"),
        (lambda: Energy(1).llr(np.ones((2, 2))), "1-D"), (lambda: SPRT(Energy(1)).run([1e200]), "overflows"),
    ],
)  # fmt: skip
def test_bad_arguments(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()


def test_fixed_sizes_match_the_references():
    for row in reference("fixed_n")["rows"] + reference("fixed_n_published")["rows"]:
        statistic = {"energy": Energy, "fisher": Fisher}[row["test"]](row["snr"])
        assert fixed_sample_size(SPRT(statistic, row["pfa"], row["pmiss"])) == row["n"]


def test_fixed_sizes_at_the_extremes():
    normal_limit = 8 * stats.norm.isf(1e-9) ** 2 / np.log1p(1e-6) ** 2
    assert fixed_sample_size(SPRT(Energy(1e-6), 1e-9, 1e-9)) == pytest.approx(normal_limit, rel=1e-9)
    assert fixed_sample_size(SPRT(Fisher(1e-6), 1e-9, 1e-9)) == pytest.approx(2 * normal_limit, rel=1e-9)
    misses = [stats.chi2.cdf(stats.chi2.isf(0.02, n) / 1001, n) for n in (1, 2)]
    assert misses[0] > 0.02 > misses[1] and fixed_sample_size(SPRT(Energy(1e3))) == 2


def test_fisher_mean_matches_the_reference():
    for row in reference("fisher_mean_llr_h0")["rows"]:
        fisher = Fisher(row["snr"])
        assert fisher.mean_llr(row["n"]) == pytest.approx(row["value"], rel=1e-12)
        assert fisher.mean_llr(row["n"], row["snr"]) == pytest.approx(-row["value"], rel=1e-12)


@pytest.mark.parametrize("snr", [1e-6, 0.5, 5, 1e3])
@pytest.mark.parametrize("n", [1, 2, 7, 60, 10**9, 10**12])
def test_fisher_mean_is_the_hypergeometric_function(n, snr):
    with mp.workdps(50):
        s, half = mp.mpf(snr), mp.mpf(n) / 2
        if n < 100:
            mean_log = s / 2 * mp.hyp3f2(1, 1, half + 1, 2, n + 1, -s).real
        else:  # U is so close to 1/2 that its variance is all that counts
            mean_log = mp.log(1 + s / 2) - (s / (1 + s / 2)) ** 2 / (8 * (n + 1))
        expected = float(half * mp.log(1 + s) - n * mean_log)
    assert Fisher(snr).mean_llr(n) == pytest.approx(expected, rel=1e-11, abs=0)
    assert Fisher(snr).mean_llr(n, snr) == pytest.approx(-expected, rel=1e-11, abs=0)


def test_fisher_mean_under_another_snr():
    expected = stats.f(9, 9, scale=4).expect(lambda r: 4.5 * np.log(1.5) + 9 * np.log((1 + r) / (1.5 + r)))
    assert Fisher(0.5).mean_llr(9, true_snr=3) == pytest.approx(expected)


@pytest.mark.parametrize("statistic", [Telegraph(0.02, 0.04), Telegraph(0.02, 0.002), Telegraph(0.05, 0.1, None)])
@pytest.mark.parametrize("spin", [0, 1])
def test_telegraph_drift_is_within_its_stated_error(statistic, spin):
    data = Baseband(spin * statistic.snr, statistic.flip_prob, rng=1).draw(3_000_000, statistic.channels)
    gains, drift = np.diff(statistic.llr(*data)[::30_000]) / 30_000, statistic.drifts()[spin]
    assert abs(gains.mean() - drift) < Z * stats.sem(gains) + 2 * statistic.snr * abs(drift)


@pytest.mark.parametrize("noise_var", [1.0, None])
def test_a_bank_keeps_its_false_alarm_rate_and_each_members_miss_rate(noise_var):
    test, trials = SPRT(Bank.grid(0.15, (0.001, 0.01, 0.1), noise_var=noise_var), 0.05, 0.05), 1200
    limit = 0.05 + Z * binomial_se(0.05, trials)
    assert simulate(test, 0, trials, 1).p_accept_h1 < limit
    for member in test.statistic.members:
        assert 1 - simulate(test, member.snr, trials, 2, true_flip_prob=member.flip_prob).p_accept_h1 < limit


def test_stopping_on_the_banks_mean_alone_would_miss_too_often(rng):
    """The negative control for the test above."""
    bank, missed = Bank.grid(0.15, (0.001, 0.01, 0.1)), []
    for _ in range(600):
        path = bank.llr(*Baseband(0.15, 0.1, rng=rng).draw(3000))
        missed.append(path[np.argmax(np.abs(path) > np.log(19))] < 0)
    assert np.mean(missed) > 0.05 + Z * binomial_se(0.05, 600)


@pytest.mark.parametrize("noise_var", [2.0, None])
def test_a_team_of_telegraphs_is_each_one_alone_to_the_bit(noise_var, rng):
    """Through outliers, rescaling, more members than vector lanes, and SNRs too high for the series."""
    members = [Telegraph(0.01, p, noise_var) for p in np.geomspace(1e-4, 0.9, 11)]
    members += [Telegraph(snr, p, noise_var) for snr, p in ((0.3, 0.0), (0.3, 0.1), (30.0, 0.2), (0.01, 0.5))]
    data = rng.standard_t(5, (members[0].channels, 20_003))
    stream = SPRT(Bank(members), thresholds=(-np.inf, np.inf)).start()
    stream.update(*data)
    assert stream.memory[: len(members)].tolist() == [member.llr(*data)[-1] for member in members]


def test_angles_do_not_depend_on_the_scale(rng):
    statistic, (i, q) = Telegraph(0.1, 0.04, None), rng.standard_normal((2, 600))
    scale = 10.0 ** rng.integers(-250, 250, i.size)
    assert statistic.llr(scale * i, scale * q) == pytest.approx(statistic.llr(i, q), abs=1e-12)
    assert statistic.llr([0.0], [0.0]) == pytest.approx(-0.05)


def test_a_subclass_may_use_the_names_of_the_newer_members():
    @dataclass(frozen=True)
    class Plain(Statistic):
        snr: float
        known_noise = 1.0
        initial_state = advance = drifts = fixed_size = None

    @dataclass(frozen=True)
    class Mine(Plain):
        step: int
        block: str
        ratios: tuple
        last: float  # a field without a default cannot follow one that has inherited a default

    plain, mine = Plain(0.1), Mine(0.1, 3, "b", (1, 2), 4.0)
    assert (plain.step, plain.block, plain.ratios(np.zeros(1), 1, np.ones(1))) == (1, 0, None)
    assert (mine.step, mine.block, mine.ratios) == (3, "b", (1, 2))
    with pytest.raises(TypeError, match="step"):
        Mine(0.1)
