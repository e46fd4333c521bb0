"""Telling a spin from a gain error, a line or drift. benchmarks/lookalikes.py measures the rates more closely."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import Z, binomial_se
from microscope import Microscope
from scipy import stats
from scipy.signal import lfilter

from oscar_lib import SPRT, Fisher
from oscar_lib.models import Baseband
from oscar_lib.noise import Noise
from oscar_methods import Balanced, BalancedSignal, Bank, Telegraph
from oscar_methods.lookalikes.check import look_alikes
from oscar_methods.lookalikes.excess import Excess, running_median
from oscar_methods.lookalikes.response import designed_density, usable_bins
from oscar_methods.lookalikes.shared import are_correlated, turned_spin
from oscar_methods.spectrum import Spectrum

ONE = Balanced(0.1, 0.04)
ANY_PHASE = Balanced(0.1, 0.04, any_phase=True)
BANK = Bank.grid(0.1, snr_factors=[1], member=Balanced)


def bins_of(i, q):
    spectrum = Spectrum()
    spectrum.update(np.ascontiguousarray(i), np.ascontiguousarray(q))
    return spectrum.bins()


def kinds(i, q, statistic=ONE, **options):
    return [finding.kind for finding in look_alikes(bins_of(i, q), statistic, **options)]


def tone(n, amplitude, frequency, phase=0.0):
    return amplitude * np.sin(2 * np.pi * frequency * np.arange(n) + phase)


def resonance(n, variance, ringing, rng):
    pole = np.exp(-1 / ringing + 2j * np.pi * 0.01)
    kicks = rng.standard_normal(n) + 1j * rng.standard_normal(n)
    return lfilter([np.sqrt(variance * (1 - abs(pole) ** 2))], [1, -pole], kicks).real


IN_ONE_CHANNEL = {
    "gain": lambda x, rng: 1.1 * x,
    "line": lambda x, rng: x + tone(x.size, 0.3, 0.011),
    "drift": lambda x, rng: x + np.cumsum(0.05 * rng.standard_normal(x.size)),
    "band": lambda x, rng: x + resonance(x.size, 0.3, 150, rng),
}


@pytest.mark.parametrize("statistic", [ONE, BANK, ANY_PHASE], ids=["one", "bank", "any phase"])
@pytest.mark.parametrize("kind", IN_ONE_CHANNEL)
def test_each_look_alike_is_named_in_either_channel(kind, statistic, rng):
    i, q = rng.standard_normal((2, 150_000))
    i = IN_ONE_CHANNEL[kind](i, rng)
    for pair, louder in (((i, q), "in-phase channel"), ((q, i), "quadrature channel")):
        first = look_alikes(bins_of(*pair), statistic)[0]
        assert first.kind == kind
        assert first.message.index(louder) < first.message.rindex("channel", 0, first.message.index(";"))
        assert first.endangers == ({"H0", "H1"} if statistic is ANY_PHASE else {"H1" if pair[0] is i else "H0"})


def test_a_faults_size_is_how_far_it_moves_the_test_beside_the_designed_spin(rng):
    """The test's own scores are the measure. A spin and a fault this weak move them in proportion."""
    statistic, n = Balanced(0.02, 0.04), 1_000_000
    i, q = rng.standard_normal((2, n))
    spin = 0.02**0.5 * np.cumprod(np.where(rng.random(n) < 0.04, -1, 1))
    moves = [statistic.scores(x, q) - statistic.scores(i, q) for x in (i + spin, 1.06 * i, i + tone(n, 0.1, 0.008))]
    for x, move in ((1.06 * i, moves[1]), (i + tone(n, 0.1, 0.008), moves[2])):
        (finding,) = look_alikes(bins_of(x, q), statistic)
        assert finding.fit.share == pytest.approx(move.mean() / moves[0].mean(), rel=0.25)  # it is stated as "about"
        assert f"about {finding.fit.share:#.2g} times as far as the designed spin" in finding.message


def test_a_tone_below_the_spins_corner_is_no_drift(rng):
    i, q = rng.standard_normal((2, 50_000))
    assert kinds(i + tone(i.size, 0.5, 0.006), q) == ["line"]


def test_a_gain_error_is_measured_also_behind_a_lock_in():
    i, q = Baseband(0, rng=1, noise=Noise(lockin_pole=0.6)).draw(200_000, 2)
    (finding,) = look_alikes(bins_of(1.05 * i, q), ONE)
    measured = float(finding.message.split(" by about ")[1].split("%")[0]) / 100
    assert abs(measured - 0.05) < Z * np.sqrt(1.3 / i.size) + 0.005  # scaling down loud segments costs a tenth
    assert "--match-gains" in finding.message


def test_a_line_is_placed_in_hertz_and_a_control_is_called_one(rng):
    i, q = rng.standard_normal((2, 60_000))
    (finding,) = look_alikes(bins_of(i, q + tone(q.size, 0.4, 0.0125)), ONE, control=True, rate=4000.0)
    assert finding.message.startswith("the control has a line")
    assert float(finding.message.split(" at ")[1].split(" Hz")[0]) == pytest.approx(50, abs=4000 / 4096)


def test_resonances_of_the_same_strength_are_named_only_if_they_ring_for_long(rng):
    for ringing, expected in ((20_000, True), (100, False)):
        i, q = (rng.standard_normal(200_000) + resonance(200_000, 0.1, ringing, rng) for _ in range(2))
        assert ("resonance" in kinds(i, q)) == expected


def test_harmless_lines_are_passed_over(rng):
    i, q = rng.standard_normal((2, 100_000))
    assert kinds(i + tone(i.size, 0.2, 0.31), q) == []
    assert kinds(i + tone(i.size, 1.0, 0.011), q + tone(i.size, 1.0, 0.011, phase=1.0)) == []


@pytest.mark.parametrize("snr", [0.1, 1.0])
def test_a_hum_that_is_equal_in_both_channels_casts_no_doubt_on_a_true_spin(snr, rng):
    """In the hum's bins the spin is a tiny share of the power, and that share is measured very precisely."""
    warned = []
    for frequency in np.geomspace(0.004, 0.03, 8):
        i, q = Baseband(snr, rng=rng).draw(60_000, 2)
        hum = tone(i.size, 2.0, frequency)
        warned.append(bool(kinds(i + hum, q + hum, decision="H1")))
    assert np.mean(warned) < 0.02 + Z * binomial_se(0.02, len(warned))


def test_what_the_channels_share_matters_only_at_any_phase_and_is_no_turned_spin(rng):
    i, q, noise = rng.standard_normal((3, 100_000))
    for shared, kind in ((tone(i.size, 0.3, 0.011), "line"), (0.4 * noise, "shared noise")):
        bins = bins_of(i + shared, q + shared)
        assert look_alikes(bins, ONE) == [] and turned_spin(bins, ONE) is None
        assert [finding.kind for finding in look_alikes(bins, ANY_PHASE)] == [kind]
    assert are_correlated(bins) and not are_correlated(bins_of(i, q))


@pytest.mark.parametrize("phase_deg", [-60, 30, 85])
def test_a_turned_spin_is_found_with_its_phase(phase_deg):
    bins = bins_of(*Baseband(0.1, rng=1, phase_deg=phase_deg).draw(100_000, 2))
    error = 0.5 * np.degrees(1 / 14)  # the spin stands 14 standard errors out of this noise
    assert turned_spin(bins, ONE) == pytest.approx(phase_deg, abs=Z * error)
    assert look_alikes(bins, ANY_PHASE) == []


@pytest.mark.parametrize("noise", ["white", "lockin", "pink", "spikes", "drift"])
def test_clean_noise_and_true_spins_seldom_warn(noise, rng):
    warned = []
    for n in np.geomspace(300, 40_000, 24).astype(int):
        data = Baseband(rng.choice([0, 0.1, 1.0]), rng=rng, noise=noise).draw(n, 2)
        warned.append(bool(kinds(*data, decision=SPRT(ONE).run(*data).decision)))
    assert np.mean(warned) < 0.01 + Z * binomial_se(0.01, len(warned))


@pytest.mark.parametrize("noise", ["lockin", "pink"])
@pytest.mark.parametrize(("snr", "flip_prob"), [(3.0, 0.04), (0.5, 0.2), (0.5, 0.006)])
def test_a_strong_spin_does_not_warn_in_a_long_record(noise, snr, flip_prob):
    data = Baseband(snr, flip_prob, rng=1, noise=noise).draw(400_000, 2)
    statistic = Balanced(snr / 10, flip_prob)
    assert kinds(*data, statistic, decision="H1") == []


def test_smoothing_follows_a_steep_fall_from_the_second_bin_and_passes_over_a_line():
    fall = 1 / np.arange(1.0, 41) ** 2
    assert np.array_equal(running_median(fall)[1:-7], fall[1:-7])
    line = np.ones(40)
    line[[4, 5, 6, 20, 21, 22]] = 100
    assert np.array_equal(running_median(line), np.ones(40))


@pytest.mark.parametrize("size", [16, 17, 101])
def test_smoothing_gives_the_medians_of_a_plain_loop(size):
    values = np.random.default_rng(size).standard_normal(size)
    mirrored = [*values, *values[::-1]]
    windows = [values[:3]] + [mirrored[max(k - 7, 0) : k + min(k, 7) + 1] for k in range(1, size)]
    assert np.array_equal(running_median(values), [np.median(window) for window in windows])


def test_a_weak_gain_error_is_named_once_it_has_passed_for_a_spin(rng):
    """It is too small to be certain of, but the record shows no spin, so it is the likelier cause."""
    records = [bins_of(1.015 * i, q) for i, q in rng.standard_normal((30, 2, 26_000))]
    before, after = (np.mean([bool(look_alikes(b, ONE, decision=s)) for b in records]) for s in ("undecided", "H1"))
    assert after - before > Z * binomial_se(0.5, 30) and after > 0.5


def test_a_gain_error_that_is_not_quite_certain_is_a_rival_of_the_designed_spin(rng):
    """The spectrum has no scatter, and its contrast lies 2.7 standard errors from zero."""
    bins = usable_bins(bins_of(*rng.standard_normal((2, 3000))))
    ones = np.ones(bins.frequency.size)
    contrast = 2.7 / np.sqrt(np.sum(1 / bins.variance))
    densities = {"ii": ones + contrast, "qq": ones - contrast, "iq": 0 * ones}
    bins = replace(bins, **densities, contrast=contrast * ones + 0j, scatter=ones + 1j, dispersion=ones)
    assert look_alikes(bins, ONE) == []
    assert [finding.kind for finding in look_alikes(bins, ONE, decision="H1")] == ["gain"]


@pytest.mark.parametrize(
    ("statistic", "corner", "n"), [(ONE, 0.008, 24_000), (BANK, 0.002, 70_000)], ids=["one", "bank"]
)
def test_pink_noise_in_one_channel_is_not_left_to_pass_for_a_spin(statistic, corner, n, rng):
    """At these strengths it is too like a spin to be certain of in the fit, and it misleads the test in most runs."""
    unwarned = []
    for _ in range(25):
        i = Baseband(0, rng=rng, noise=Noise(corner=corner)).draw(n)[0]
        unwarned.append(not kinds(i, rng.standard_normal(n), statistic, decision="H1"))
    assert np.mean(unwarned) < 0.02 + Z * binomial_se(0.02, len(unwarned))


def test_a_spin_far_weaker_than_designed_is_doubted_until_it_stands_out(rng):
    statistic = Balanced(0.3, 0.04)
    short = [kinds(*Baseband(0.04, rng=rng).draw(12_000, 2), statistic, decision="H1") for _ in range(20)]
    assert sum(found == ["faint excess"] for found in short) > 20 / 4
    assert kinds(*Baseband(0.04, rng=rng).draw(400_000, 2), statistic, decision="H1") == []


def decided(statistic, data, **options):
    """The kinds of finding in a stream, which stops at the decision."""
    result = SPRT(statistic).run(*data)
    return kinds(*(x[: result.n] for x in data), statistic, decision=result.decision, **options)


def test_a_true_spin_at_a_banks_slowest_rate_is_borne_out(rng):
    """Its excess is fifty times the noise, which least squares underrates."""
    bank = Bank([Balanced(0.05, 0.001), Balanced(0.05, 0.01)])
    warned = [bool(decided(bank, Baseband(0.05, 0.001, rng=rng).draw(40_000, 2))) for _ in range(120)]
    assert np.mean(warned) < 0.01 + Z * binomial_se(0.01, len(warned))


@pytest.mark.parametrize("snr", [0.1, 0.6])
def test_a_record_too_short_to_say_more_than_the_test_casts_no_doubt(snr, rng):
    """No spin stands out in it, and one rival or another often fits a little better than the designed spin."""
    warned = [bool(kinds(*Baseband(snr, rng=rng).draw(800, 2), decision="H1")) for _ in range(100)]
    assert np.mean(warned) < 0.02 + Z * binomial_se(0.02, len(warned))


def test_a_wrong_answer_is_not_borne_out_by_a_long_record_even_if_chance_caused_it(rng):
    for statistic in (ONE, ANY_PHASE):
        spin, noise = (Baseband(snr, rng=rng).draw(60_000, 2) for snr in (0.1, 0))
        assert kinds(*spin, statistic, decision="H0") == ["missed spin"]
        assert kinds(*noise, statistic, decision="H1") != []
        assert (kinds(*spin[::-1], statistic, decision="H1") == []) == statistic.any_phase
        assert kinds(*spin, statistic, decision="H1") == kinds(*noise, statistic, decision="H0") == []
    assert kinds(*Baseband(0.03, rng=rng).draw(300_000, 2), decision="H0") == []  # so weak a spin was not ruled out


def test_the_support_for_an_excess_is_the_likelihood_ratio_of_an_f_distribution(rng):
    bins = usable_bins(bins_of(*Baseband(1.0, rng=rng).draw(3000, 2)))
    curve = 20 / (1 + (bins.frequency / 0.01) ** 2)
    ratio = (1 + bins.contrast.real) / (1 - bins.contrast.real)
    degrees = 1 / bins.variance
    with_it, without = (stats.f.logpdf(ratio, degrees, degrees, scale=scale) for scale in (1 + curve, 1))
    expected = 2 * np.sum((with_it - without) / bins.dispersion)
    assert Excess(bins, any_phase=False).support(curve[None]) == pytest.approx(expected)


def lock_in_with_hum(cycles, block, rng, n=40_000, size=0.3, shift=0.0):
    """At 2 samples a second the noise has the variance 1, and the spin flips with the probability 0.04."""
    hum = 100 + 2 * cycles / block, size * np.sqrt(2)
    return Microscope(shift, correlation_time=6.0, thermal=1.0, hum=hum).lock_in(n / 2, rng, rate=2)


@pytest.mark.parametrize("cycles", [0.5, 1])
def test_a_hum_in_step_with_the_blocks_misleads_the_test_and_is_named(cycles, rng):
    statistic = Balanced(0.05, 0.04)
    records = [lock_in_with_hum(cycles, statistic.block, rng, size=0.45) for _ in range(30)]
    false = [SPRT(statistic).run(*data).decision == "H1" for data in records]
    assert np.mean(false) > 0.02 + Z * binomial_se(0.02, len(false))
    for data in records[:5]:
        assert [(f.kind, f.endangers) for f in look_alikes(bins_of(*data), statistic)] == [("hum", {"H0", "H1"})]


def test_a_hum_that_is_out_of_step_or_in_phase_is_passed_over(rng):
    statistic = Balanced(0.05, 0.04)
    for cycles in (0.75, 1.05, 1.5):
        assert kinds(*lock_in_with_hum(cycles, statistic.block, rng), statistic) == []
    assert kinds(*(rng.standard_normal((2, 40_000)) + tone(40_000, 0.45, 1 / statistic.block)), statistic) == []


def test_a_hum_is_compared_with_the_blocks_as_they_have_become(rng):
    statistic = BalancedSignal(0.1, 0.04)
    stream = SPRT(statistic).start()
    stream.update(*rng.standard_normal((2, 5000)))
    block = statistic.block_in(stream.memory)
    assert block > 1.3 * statistic.block
    assert kinds(*lock_in_with_hum(1, block, rng), statistic, state=stream.memory) == ["hum"]


def test_a_fall_in_the_noise_is_not_judged_from_a_single_mode(rng):
    """In so short a record, one cosine is all that there is at the spin's corner frequency."""
    data = rng.standard_normal((2, 1200)) + tone(1200, 3.0, 1 / 600, phase=np.pi / 2)
    assert "slow filter" not in kinds(*data, Balanced(0.1, 0.005))


def test_a_filter_as_slow_as_the_spin_is_named_and_a_faster_one_is_not():
    for time_constant, expected in ((100, ["slow filter"]), (25, [])):
        data = Baseband(0, rng=1, noise=Noise(lockin_pole=np.exp(-1 / time_constant))).draw(100_000, 2)
        assert kinds(*data, Balanced(0.1, 0.005)) == expected


def test_each_test_is_told_only_of_what_it_could_tell_from_a_spin(rng):
    i, q = rng.standard_normal((2, 30_000))
    assert kinds(1.2 * i, q, Telegraph(0.1, 0.04, None)) == ["gain"]
    assert kinds(i + tone(i.size, 0.3, 0.3), q, Fisher(0.1)) == ["line"]
    assert kinds(1.2 * i, q, Telegraph(0.1, 0.04)) == kinds(1.2 * i, q, Fisher(0.1)) == kinds(i[:99], q[:99]) == []


def test_the_designed_density_is_what_that_spin_adds():
    bins = bins_of(*Baseband(0.5, rng=1).draw(300_000, 2))
    slow = bins.frequency < 0.02
    seen = np.average((bins.ii - bins.qq)[slow], weights=bins.count[slow])
    designed = np.average(designed_density(bins, Balanced(0.5, 0.04))[slow], weights=bins.count[slow])
    assert seen == pytest.approx(designed, rel=Z * 1.2 / np.sqrt(bins.count[slow].sum()))


def test_a_statistic_of_ones_own_that_works_in_blocks_is_not_taken_for_balanced(rng):
    class InBlocks(Telegraph):
        blockwise = True

    i, q = rng.standard_normal((2, 30_000))
    (finding,) = look_alikes(bins_of(1.2 * i, q), InBlocks(0.1, 0.04, None))
    assert "--test balanced --match-gains" in finding.message
