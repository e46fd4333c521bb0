"""Plain simulation: the real test on simulated samples. It serves for any statistic, spin and noise."""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from oscar_lib.simulation import Simulation, simulate
from oscar_lib.sprt import SPRT
from oscar_lib.theory import wald

from . import budget, importance, results

#: Tuned. About the most that one of `oscar_lib.noise.NOISES` slows a test; it only sets the number of trials.
_SLOWDOWN_BY_COLOUR = 5


def evaluate(
    test: SPRT, true_snr: float, departures: dict[str, Any], trials: int | None, seed: int
) -> results.Performance:
    """Run the test on simulated data.

    Parameters
    ----------
    test
        The test.
    true_snr
        The SNR of the spin in the data; 0 for none.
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
    if trials is None:
        leaping = statistic.by_energy and not departures
        trials = budget.affordable_trials(test, _guessed_length(test, true_snr, "noise" in departures), leaping)
    run = _run(test, true_snr, trials, seed, **departures)

    weighted = None
    if statistic.is_exact and not departures:
        if true_snr == 0:
            weighted = importance.false_alarm_rate([_run(test, statistic.snr, trials, seed)])
        elif true_snr == statistic.snr:
            without_spin = _run(test, 0.0, trials, seed)
            weighted = importance.miss_rate(without_spin, without_spin.llr)

    p, p_error = weighted or (run.p_accept_h1, run.p_se)
    accepts_h1 = weighted is None or true_snr == 0
    return results.from_trials(test, run, accepts_h1=accepts_h1, p=p, p_error=p_error, asn_error=run.asn_se)


def _guessed_length(test: SPRT, true_snr: float, coloured: bool) -> float:
    """Wald's mean length. Both hypotheses get that of H0, so that they can share their trials."""
    snr = 0.0 if true_snr == test.statistic.snr else true_snr
    length = min(wald.asn(test, snr), test.max_samples or math.inf)
    return length * _SLOWDOWN_BY_COLOUR if coloured else length


@lru_cache(maxsize=8)
def _run(test: SPRT, true_snr: float, trials: int, seed: int, **departures: Any) -> Simulation:
    """Cached, since the trials under one hypothesis also give the error rate under the other."""
    return simulate(test, true_snr, trials, np.random.SeedSequence([seed, true_snr > 0]), **departures)
