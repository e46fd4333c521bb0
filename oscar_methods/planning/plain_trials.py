"""Plain simulation: the real test on simulated samples. It serves for any statistic, spin and noise."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from oscar_lib.distributions import Distribution, is_distribution
from oscar_lib.simulation import Simulation, simulate
from oscar_lib.sprt import SPRT
from oscar_lib.theory import wald

from . import budget, importance, results

#: Tuned. About the most that one of `oscar_lib.noise.NOISES` slows a test; it only sets the number of trials.
_SLOWDOWN_BY_COLOUR = 5
_PILOT_TRIALS = 8  # enough for the order of magnitude, which only sets the number of trials too


def evaluate(
    test: SPRT, true_snr: float | Distribution, departures: dict[str, Any], trials: int | None, seed: int
) -> results.Performance:
    """Run the test on simulated data.

    Parameters
    ----------
    test
        The test.
    true_snr
        The SNR of the spin in the data; 0 for none. Or the distribution of a sample.
    departures
        The arguments of `oscar_lib.simulate` in which the data differs from what the statistic assumes.
    trials
        Their number, or None for as many as the budget allows.
    seed
        Seeds the simulation.

    Returns
    -------
    Performance
    """
    statistic = test.statistic
    h0, h1 = statistic.hypotheses or (0.0, statistic.snr)
    is_stated = is_distribution(true_snr) or "true_flip_prob" in departures or "model" in departures
    is_assumed = not statistic.declares_model and not is_stated
    if is_assumed:
        departures = {"model": statistic.spin[0]} | departures  # `performance` has warned already
    if trials is None:
        leaping = statistic.by_energy and not departures and not is_distribution(true_snr)
        trials = budget.affordable_trials(test, _guessed_length(test, true_snr, departures), leaping)
    run = _run(test, true_snr, trials, seed, **departures)

    weighted = None
    if statistic.is_exact and not departures:
        if true_snr == h0:
            weighted = importance.false_alarm_rate([_run(test, h1, trials, seed)])
        elif true_snr == h1:
            without_spin = _run(test, h0, trials, seed)
            weighted = importance.miss_rate(without_spin, without_spin.llr)

    p, p_error = weighted or (run.p_accept_h1, run.p_se)
    accepts_h1 = weighted is None or true_snr == h0
    found = results.from_trials(test, run, accepts_h1=accepts_h1, p=p, p_error=p_error, asn_error=run.asn_se)
    return replace(found, method=f"{found.method}; the paper's model is only assumed") if is_assumed else found


def _guessed_length(test: SPRT, true_snr: float | Distribution, departures: dict[str, Any]) -> float:
    """Wald's mean length. Both hypotheses get that of H0, so that they can share their trials.

    Where his formulas do not cover a distribution, it is the mean length of a few trials.
    """
    if is_distribution(true_snr):
        with suppress(ValueError):
            return min(wald.asn(test, true_snr), test.max_samples or math.inf)
        return _run(test, true_snr, _PILOT_TRIALS, 0).asn
    snr = 0.0 if true_snr == test.statistic.snr or not test.statistic.declares_model else true_snr
    length = min(wald.asn(test, snr), test.max_samples or math.inf)
    return length * _SLOWDOWN_BY_COLOUR if "noise" in departures else length


@lru_cache(maxsize=8)
def _run(test: SPRT, true_snr: float | Distribution, trials: int, seed: int, **departures: Any) -> Simulation:
    """Cached, since the trials under one hypothesis also give the error rate under the other."""
    return simulate(test, true_snr, trials, np.random.SeedSequence([seed, true_snr != 0]), **departures)
