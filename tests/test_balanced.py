from functools import partial

import numpy as np
import pytest
from helpers import Z, binomial_se, pieces
from scipy import stats
from scipy.signal import lfilter

from oscar_lib import SPRT, simulate
from oscar_lib.models import Baseband, Spin
from oscar_lib.noise import NOISES, Noise
from oscar_methods import Balanced, BalancedSignal, Bank, Scan, Telegraph
from oscar_methods.stats import balanced_kernels as kernels


def at_most(rate, allowed, trials):
    return rate < allowed + Z * binomial_se(allowed, trials)


def block_ends(statistic, *data):
    """Where the blocks end, on whatever rung, and the state there."""
    stream = SPRT(statistic, thresholds=(-np.inf, np.inf)).start()
    for n in range(data[0].size):
        stream.feed(tuple(x[n : n + 1] for x in data))
        if not statistic.wasted(stream.memory):
            yield n + 1, stream.memory.copy()


# Red noise makes a Balanced lengthen its blocks, and a strong spin makes a BalancedSignal shorten them.
@pytest.mark.parametrize(("kind", "strength", "pole"), [(Balanced, 1.0, 0.8), (BalancedSignal, 20.0, 0.1)])
@pytest.mark.parametrize("match_gains", [False, True])
@pytest.mark.parametrize("any_phase", [False, True])
def test_every_bet_is_exactly_fair_on_any_data(kind, strength, pole, match_gains, any_phase, rng):
    """The whole argument: over a block and its mirror image, the evidence is multiplied by 1 on average."""
    statistic = kind(strength, 0.1, any_phase=any_phase, match_gains=match_gains)
    gain = 7.0 if match_gains else 1.0  # the mirror image of a block depends on it, and the statistic is not told it
    k = np.arange(1200)
    noise = rng.standard_t(2, (2, k.size))
    i, q = np.where(k < 60, noise, lfilter([1], np.poly([pole, pole]), noise)) * [[2], [1]] + k * [[0.1], [0]]
    i += 300 * Spin(0.1, rng=rng).draw(k.size) * (k > 700)
    start, before = 0, statistic.initial_state()
    boldest = 0.0
    rungs = {statistic._split(before).main[kernels.RUNG]}
    for end, after in block_ends(statistic, i, q):
        mirror, block = before.copy(), (q[start:end] * (-gain if any_phase else gain), i[start:end] / gain)
        statistic.advance(mirror, block, -np.inf, np.inf, np.empty(0))
        factors = np.exp(np.array([after, mirror])[:, -statistic.phases :] - before[-statistic.phases :])
        assert factors.mean(axis=0) == pytest.approx(1, abs=1e-9)
        boldest = max(boldest, factors.max() - 1)
        start, before, rungs = end, after, rungs | {statistic._split(after).main[kernels.RUNG]}
    assert len(rungs) > 1 and boldest > 0.5


def test_the_modes_hold_the_stated_share_of_a_spin(rng):
    design = Balanced(0.01, 0.02).design
    sums = Spin(0.02, rng=rng).draw(1500 * design.ramp.size * design.group).reshape(1500, -1, design.group).sum(axis=2)
    shares = (sums @ design.modes[:, : design.ramp.size].T) ** 2 / (design.group * design.spin)
    assert design.group > 1 and np.all(np.abs(shares.mean(axis=0) - 1) < Z * stats.sem(shares))


def test_units_offsets_and_slopes_change_nothing():
    statistic, (i, q), k = Balanced(0.1, 0.04), Baseband(0.1, rng=1).draw(3000, 2), np.arange(3000)
    moved = statistic.llr(1e-12 * (i + 1e6 + 0.5 * k), 1e-12 * (q - 3 * k))
    assert moved == pytest.approx(statistic.llr(i, q), abs=1e-6)


def test_the_chunks_do_not_matter_while_the_blocks_lengthen(rng):
    test, data = SPRT(Balanced(0.2, 0.04), 1e-9, 1e-9), Baseband(0.2, rng=1, noise="lockin").draw(6000, 2)
    stream = test.start()
    assert [stream.update(*piece) for piece in pieces(*data, rng=rng)][-1] == test.run(*data)
    assert stream.memory[kernels.RUNG] > 0


@pytest.mark.parametrize("name", NOISES)
def test_both_error_rates_hold_on_every_noise(name):
    test, trials = SPRT(Balanced(0.3 if name == "lockin" else 0.1, 0.04), pfa=0.05, pmiss=0.1), 700
    assert at_most(simulate(test, 0, trials, 1, noise=name).p_accept_h1, 0.05, trials)
    assert at_most(1 - simulate(test, test.statistic.snr, trials, 2, noise=name).p_accept_h1, 0.1, trials)


def test_the_same_noises_fool_telegraph():
    for name in ("correlated", "lockin", "offset"):
        assert not at_most(simulate(SPRT(Telegraph(0.1, 0.04, None)), 0, 200, 1, noise=name).p_accept_h1, 0.02, 200)


def white(rng, n):
    return rng.standard_normal((2, n))


HOSTILE = {
    "hum": lambda rng, n: white(rng, n) + 2 * np.sin(np.arange(n) * np.pi / 10 + rng.uniform(0, 7, (2, 1))),
    "ramps": lambda rng, n: white(rng, n) + 0.03 * white(rng, 1) * np.arange(n),
    "fluctuators": lambda rng, n: white(rng, n) + np.array([Spin(0.04, rng=rng).draw(n) for _ in "iq"]),
    "jumps": lambda rng, n: white(rng, n) + np.cumsum(5 * white(rng, n) * (rng.random((2, n)) < 0.002), axis=1),
    "bursts": lambda rng, n: white(rng, n) * np.repeat(np.exp(white(rng, n // 20)), 20, axis=1),
    "cauchy": lambda rng, n: rng.standard_cauchy((2, n)),
    "one bit": lambda rng, n: np.sign(white(rng, n)),
    "common mode": lambda rng, n: white(rng, n) + Spin(0.04, rng=rng).draw(n),
}


@pytest.mark.parametrize("name", HOSTILE)
def test_false_alarms_on_hostile_noise(name, rng):
    test, trials = SPRT(Balanced(0.5, 0.04), pfa=0.1, pmiss=0.2), 500
    decisions = [test.run(*HOSTILE[name](rng, 6000)).decision for _ in range(trials)]
    assert at_most(decisions.count("H1") / trials, 0.1, trials) and decisions.count("undecided") < trials / 3


def test_noise_with_a_memory_as_long_as_the_first_blocks():
    run = simulate(SPRT(Balanced(1.0, 0.04), pfa=0.1, pmiss=0.2), 0, 700, 1, noise=Noise(lockin_pole=0.93))
    assert at_most(run.p_accept_h1, 0.1, 700)


def test_unequal_gains_do_pass_for_a_spin(rng):
    """The negative control: this is the assumption that is left."""
    test = SPRT(Balanced(0.1, 0.04))
    assert all(test.run(*white(rng, 20_000) * [[1.5], [1]]).decision == "H1" for _ in range(10))


LOOK_ALIKES = {
    "the spin's own spectrum": lambda rng, n: 0.7 * Spin(0.04, rng=rng).draw(n),
    "a tone": lambda rng, n: np.sin(2 * np.pi * (np.arange(n) / Balanced(0.5, 0.04).block + rng.random())),
    "drift": lambda rng, n: np.cumsum(0.2 * rng.standard_normal(n)),
}


@pytest.mark.parametrize("name", LOOK_ALIKES)
def test_spin_on_against_spin_off_in_an_order_chosen_by_coin_withstands_any_look_alike(name, rng):
    """The look-alike is in X alone, so it passes for a spin if X is compared with Y."""
    test, trials = SPRT(Balanced(0.5, 0.04), pfa=0.05, pmiss=0.05), 200
    visit = test.statistic.block
    n = 200 * visit
    spins = []
    for _ in range(trials):
        x = rng.standard_normal(n) + LOOK_ALIKES[name](rng, n)
        is_on = np.repeat(rng.permuted(np.tile([True, False], (100, 1)), axis=1), visit)
        on, off = x[is_on], x[~is_on]
        pairs = (on, off), (on + Spin(0.04, rng=rng).draw(n)[is_on], off), (x[: n // 2], rng.standard_normal(n // 2))
        spins.append([test.run(*pair).decision == "H1" for pair in pairs])
    by_coin, with_spin, against_y = np.mean(spins, axis=0)
    assert at_most(by_coin, 0.05, trials) and at_most(1 - with_spin, 0.05, trials) and against_y > 0.5


def test_matched_gains_make_the_evidence_blind_to_a_gain_an_offset_and_a_slope(rng):
    i, q = Baseband(0.3, rng=1).draw(4000, 2)
    for statistic in (Balanced(0.3, 0.04, match_gains=True), BalancedSignal(0.3, 0.04, match_gains=True)):
        path = statistic.llr(i, q)
        assert path[-1] > 1
        assert statistic.llr(i + 0.5 * np.arange(i.size), 1e-3 * (q + 100)) == pytest.approx(path, abs=1e-6)
        test = SPRT(statistic, 1e-99, 1e-99)
        stream = test.start()
        assert [stream.update(*piece) for piece in pieces(i, q, rng=rng)][-1] == test.run(i, q)


@pytest.mark.parametrize(("noise", "snr"), [("white", 0.1), (Noise(lockin_pole=0.6), 0.6), ("spikes", 0.1)])
def test_matched_gains_keep_both_error_rates(noise, snr):
    test, trials = SPRT(Balanced(snr, 0.04, match_gains=True), pfa=0.05, pmiss=0.1), 300
    assert at_most(simulate(test, 0, trials, 1, noise=noise).p_accept_h1, 0.05, trials)
    assert at_most(1 - simulate(test, snr, trials, 2, noise=noise).p_accept_h1, 0.1, trials)


def test_fast_pickup_in_the_quadrature_channel_fools_matched_gains_alone(rng):
    """The negative control: this is the assumption that `match_gains` adds."""
    i, q = white(rng, 40_000)
    q += np.sin(2.5 * np.arange(q.size))
    assert SPRT(Balanced(0.05, 0.04, match_gains=True), 1e-4).run(i, q).decision == "H1"
    assert SPRT(Balanced(0.05, 0.04), 1e-4).run(i, q).decision == "H0"


def test_match_gains_shows_only_when_set():
    assert repr(Balanced(0.1, 0.04)) == "Balanced(snr=0.1, flip_prob=0.04, any_phase=False)"
    assert repr(Balanced(0.1, 0.04, match_gains=True)).endswith("any_phase=False, match_gains=True)")


@pytest.mark.parametrize("kind", [Balanced, BalancedSignal])
def test_a_saved_scan_goes_on_with_matched_gains(kind, tmp_path, rng):
    statistic = Bank.grid(0.1, (0.02, 0.1), [1], member=partial(kind, match_gains=True))
    scan = Scan(statistic, 2)

    def measure(scan, chunks):
        for i, q in chunks:
            scan.update(scan.next(), i, 3 * q)

    chunks = [white(rng, 170) for _ in range(12)]
    measure(scan, chunks[:5])
    scan.save(tmp_path / "scan.npz")
    loaded = Scan.load(tmp_path / "scan.npz")
    measure(scan, chunks[5:])
    measure(loaded, chunks[5:])
    assert loaded.test.statistic == statistic and scan.llr.any() and np.array_equal(loaded.llr, scan.llr)


def test_it_needs_far_fewer_samples_than_the_papers_fisher_test():
    for true_snr in (0, 0.01):
        run = simulate(SPRT(Balanced(0.01, 0.04)), true_snr, 400, 1)
        assert run.asn - Z * run.asn_se < 159_336 / 3.5


@pytest.mark.parametrize(("design", "blocks"), [(3.0, 11), (0.01, 9)])
def test_a_strong_spin_is_found_in_a_few_blocks(design, blocks):
    statistic = Balanced(design, 0.04)
    assert simulate(SPRT(statistic), 3.0, 100, 1).asn < blocks * statistic.block
    assert Balanced(3.0, 0.04).block < Balanced(0.01, 0.04).block / 8


@pytest.mark.parametrize("phase_deg", [0, 5.6, 45, 100])
def test_any_phase_finds_the_spin_at_every_angle(phase_deg):
    test, trials = SPRT(Balanced(0.1, 0.04, any_phase=True), pfa=0.05, pmiss=0.1), 400
    assert at_most(1 - simulate(test, 0.1, trials, 1, phase_deg=phase_deg).p_accept_h1, 0.1, trials)


@pytest.mark.parametrize("name", ["white", "lockin", "spikes"])
def test_any_phase_keeps_its_false_alarm_rate(name):
    test, trials = SPRT(Balanced(0.3, 0.04, any_phase=True), pfa=0.1, pmiss=0.2), 600
    assert at_most(simulate(test, 0, trials, 1, noise=name).p_accept_h1, 0.1, trials)


def test_a_bank_bets_on_its_best_weighted_member_and_keeps_both_rates():
    bank, trials = Bank.grid(0.3, (0.01, 0.1), [1], member=Balanced), 500
    data = Baseband(0.3, 0.01, rng=1).draw(3000, 2)
    assert bank.llr(*data) == pytest.approx(np.max([m.llr(*data) for m in bank.members], axis=0) - np.log(2))
    test = SPRT(bank, pfa=0.1, pmiss=0.05)
    assert at_most(simulate(test, 0, trials, 1, noise="correlated").p_accept_h1, 0.1, trials)
    for flip_prob in (0.01, 0.03, 0.1):
        assert at_most(1 - simulate(test, 0.3, trials, 2, true_flip_prob=flip_prob).p_accept_h1, 0.05, trials)
    assert Bank.grid(0.3, member=partial(Balanced, any_phase=True)).members[0].any_phase


def test_flat_channels_say_nothing_and_huge_ones_are_refused(rng):
    assert not Balanced(0.1, 0.04).llr(np.ones(500), np.zeros(500)).any()
    with pytest.raises(ValueError, match="overflows"):
        Balanced(0.1, 0.04).llr(*1e200 * white(rng, 500))


@pytest.mark.parametrize(
    "options",
    [{"flip_prob": 0}, {"flip_prob": 0.6}, {"snr": 0}, {"any_phase": 1.0}, {"match_gains": "yes"},
     {"match_gains": True, "flip_prob": 0.3}],
)  # fmt: skip
def test_bad_arguments(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        Balanced(**{"snr": 0.1, "flip_prob": 0.04} | options)
