import numpy as np
import pytest
from helpers import Z, binomial_se

from oscar_lib import SPRT, Energy, Fisher
from oscar_lib.chain.snr import SnrEstimator
from oscar_lib.models import Baseband
from oscar_methods import Balanced, Bank, Filtered, Telegraph, bounds


def finished(test, source, size=1500):
    """The decision, the bounds, and the interval of a fixed length."""
    stream, plain = test.start(), SnrEstimator(test.statistic.known_noise)
    following = bounds.SnrBounds(stream)
    while not stream.is_over:
        data, before = source.draw(size, test.statistic.channels), stream.n
        stream.update(*data)
        used = tuple(x[: stream.n - before] for x in data)
        following.update(used)
        plain.update(*used)
    return stream.result.decision, following.bounds(), plain.estimate()[1:]


def trials(statistic, share, count, flip_prob=None, **options):
    model, p = statistic.spin if flip_prob is None else ("telegraph", flip_prob)
    sources = (Baseband(share * statistic.snr, p, 1.0, model, seed, **options) for seed in range(count))
    return [finished(SPRT(statistic), source) for source in sources]


CASES = [
    (Energy(0.3), {}), (Fisher(0.3), {}), (Telegraph(0.1, 0.04), {}), (Telegraph(0.5, 0.005, None), {}),
    (Bank.grid(0.2, (0.01, 0.1)), {"flip_prob": 0.03}), (Balanced(0.2, 0.04), {"noise": "spikes"}),
    (Balanced(0.5, 0.04), {"noise": "lockin"}), (Balanced(0.3, 0.04, any_phase=True), {"phase_deg": 30}),
]  # fmt: skip


@pytest.mark.parametrize(("statistic", "options"), CASES, ids=lambda case: type(case).__name__)
def test_coverage_and_agreement_with_the_decision(statistic, options):
    runs = [(share * statistic.snr, run) for share in (0, 0.5, 1, 4) for run in trials(statistic, share, 50, **options)]
    assert np.mean([not found.low <= snr <= found.high for snr, (_, found, _) in runs]) < 0.05
    for _, (decision, found, _) in runs:
        assert found.high <= statistic.snr if decision == "H0" else found.high < np.inf
    assert np.mean([found.low > 0 for _, (decision, found, _) in runs if decision == "H1"]) > 0.97


@pytest.mark.parametrize("statistic", [Energy(0.1), Fisher(0.1)])
@pytest.mark.parametrize("share", [0, 0.5, 1])
def test_they_are_not_much_wider_than_a_fixed_interval(statistic, share):
    widths = [(found.high - found.low) / (high - low) for _, found, (low, high) in trials(statistic, share, 40)]
    assert np.median(widths) < 1.8


def test_they_survive_looking_after_every_chunk_and_a_fixed_interval_does_not():
    ever, count = np.zeros(2), 150
    for seed in range(count):
        stream, plain = SPRT(Energy(0.3), thresholds=(-np.inf, np.inf)).start(), SnrEstimator(1.0)
        following, source, missed = bounds.SnrBounds(stream), Baseband(0.3, model="gaussian", rng=seed), np.zeros(2)
        for size in np.geomspace(10, 1000, 12).astype(int):
            stream.update(*(data := source.draw(size)))
            plain.update(*data)
            found = following.bounds()
            missed += [not low <= 0.3 <= high for low, high in ((found.low, found.high), plain.estimate()[1:])]
        ever += missed > 0
    assert ever[0] / count < 0.05 + Z * binomial_se(0.05, count) < ever[1] / count


@pytest.mark.parametrize("kind", [Energy, Fisher])
def test_closed_forms_are_the_statistic_at_other_snrs(kind, rng):
    stream, snrs = SPRT(kind(0.2), 1e-9, 1e-9).start(), np.array([0.01, 0.2, 7.0])
    stream.update(*(data := rng.standard_normal((kind(1).channels, 101))))
    assert kind(0.2).ratios(stream.memory, 101, snrs)[0] == pytest.approx([kind(s).llr(*data)[-1] for s in snrs])


@pytest.mark.parametrize(
    ("make", "true_snr", "n"),
    [(lambda s: Telegraph(s, 0.04), 0.05, 4000), (lambda s: Telegraph(s, 0.001, None), 0.15, 400),
     (lambda s: Filtered(s, 0.04), 0.05, 12_000), (lambda s: Telegraph(s / 25, 0.02), 0.004, 300_000)],
)  # fmt: skip
def test_the_interpolated_likelihood_is_close_to_the_exact_one_where_it_matters(make, true_snr, n):
    statistic = make(0.05)
    data = Baseband(true_snr, statistic.flip_prob, rng=1).draw(n, statistic.channels)
    stream = SPRT(statistic, thresholds=(-np.inf, np.inf)).start()
    following, factors = bounds.SnrBounds(stream), np.geomspace(0.05, 12, 15)
    stream.update(*data)
    following.update(data)
    exact = np.array([make(0.05 * factor).llr(*data)[-1] for factor in factors])
    near = exact > exact.max() - 6  # a bound lies about 3 to 5 below the peak
    (interpolated,), _ = following._interpolated(statistic.snr * factors)
    error = (interpolated - exact)[near]  # a positive one widens the bounds; three nodes serve a long run
    assert near.sum() > 2 and error.min() > -0.3 and error.max() < (0.3 if n < 2**15 else 1.5)
