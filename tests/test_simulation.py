from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
import pytest
from helpers import P_VALUE, Z
from scipy import stats

from oscar_lib import SPRT, Energy, Fisher, gamma_bridge, simulate
from oscar_methods import Bank, Telegraph, performance


def plain_trials(kind, snr, true_snr, level, horizon, trials, rng):
    """Stopping times, signed by the decision, from every sample in NumPy alone."""
    out, n = [], np.arange(1, horizon + 1)
    for _ in range(trials // 250):
        i, q = np.cumsum(rng.standard_normal((2, 250, horizon)) ** 2, axis=2)
        i *= 1 + true_snr
        if kind is Energy:
            path = snr / (1 + snr) * i / 2 - n / 2 * np.log1p(snr)
        else:
            path = n / 2 * np.log1p(snr) + n * np.log((1 + i / q) / (1 + snr + i / q))
        stop = ((np.abs(path) >= level) | (n == horizon)).argmax(axis=1)
        out.append((stop + 1) * np.sign(path[np.arange(250), stop]))
    return np.concatenate(out)


def signed(run):
    return np.where(run.accepted_h1, run.n, -run.n)


@pytest.mark.parametrize("kind", [Energy, Fisher])
@pytest.mark.parametrize(("snr", "true_snr", "horizon", "trials"), [(2, 0, 120, 50_000), (0.1, 0.1, 3000, 8000)])
def test_leaps_give_the_stopping_law_of_plain_simulation(kind, snr, true_snr, horizon, trials, rng):
    plain = plain_trials(kind, snr, true_snr, 3.0, horizon, trials, rng)

    def p_value(level, leaps):
        run = simulate(SPRT(kind(snr), thresholds=(-level, level), max_samples=horizon), true_snr, leaps, 1)
        return stats.ks_2samp(plain, signed(run)).pvalue

    assert p_value(3.0, 50_000) > P_VALUE
    assert p_value(3.25, 15_000) < P_VALUE  # the negative control shows even with fewer trials


@pytest.mark.parametrize("kind", [Energy, Fisher])
def test_long_leaps_miss_no_crossing_unless_their_margin_is_cut(kind, monkeypatch):
    test = SPRT(kind(0.001))
    exact = performance(test, 0.0)
    lengths = np.geomspace(exact.asn / 30, 20 * exact.asn, 200).round()  # interpolation is then good to 1e-4
    cdf = partial(np.interp, xp=lengths, fp=[exact.cdf(int(n)) for n in lengths])

    def p_value():
        run = simulate(test, 0.0, 4000, 1)
        return stats.kstest(run.n, cdf).pvalue

    assert p_value() > P_VALUE
    monkeypatch.setattr(gamma_bridge, "SAFETY", 0.002)
    assert p_value() < P_VALUE


@pytest.mark.parametrize("m", [16, 256])
def test_the_bridge_bound_holds_where_it_can_be_observed(m, rng):
    shares = np.cumsum(rng.dirichlet(np.full(m, 0.5), 20_000), axis=1)
    wander = np.abs(shares - np.arange(1, m + 1) / m).max(axis=1)
    for k in (2.0, 3.0):
        assert np.mean(wander > np.sqrt(4 * k / m)) < 4 * np.exp(-k)


def test_sample_by_sample_trials_match_the_exact_answer():
    """A telegraph that forgets at once, at this low power, is all but Gaussian."""
    test = SPRT(Energy(0.05, noise_var=9.0), 0.1, 0.1)
    run = simulate(test, 0.05, 3000, 1, true_flip_prob=0.5)
    assert abs(run.asn - performance(test, 0.05).asn) < Z * run.asn_se


def test_results_do_not_depend_on_the_workers():
    from distributed import Client, LocalCluster

    def run(executor, seed=3):
        statistics = Fisher(0.01), Bank([Telegraph(0.1, 0.04)])
        return np.array([signed(simulate(SPRT(s), s.snr, 150, seed, executor=executor)) for s in statistics])

    alone = run(None)
    assert alone.shape == (2, 150) and (alone != run(None, seed=4)).any(axis=1).all()
    with ThreadPoolExecutor(3) as threads, ProcessPoolExecutor(1, get_context("spawn")) as processes:
        assert np.array_equal(run(threads), alone) and np.array_equal(run(processes), alone)
    loopback = {
        "protocol": "tcp://",  # so that tasks and results are serialised, though the workers share this process
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with LocalCluster(n_workers=2, processes=False, **loopback) as cluster, Client(cluster) as client:
        assert np.array_equal(run(client.get_executor()), alone)


def test_progress_goes_to_standard_error(capsys):
    simulate(SPRT(Energy(1.0)), trials=10, progress=True)
    shown = capsys.readouterr()
    assert "trials" in shown.err and not shown.out


@pytest.mark.parametrize(
    "options", [{"trials": 0}, {"true_snr": -1}, {"model": "sphere"}, {"model": "x"}, {"rng": "a"}]
)
def test_bad_arguments(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        simulate(SPRT(Energy(1.0)), **options)
