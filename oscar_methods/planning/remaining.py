"""How much longer a run will take. With several members or phases, its ratio alone does not tell."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from oscar_lib._checks import Array
from oscar_lib.simulation import Truth, run_trials
from oscar_lib.sprt import SPRT
from oscar_lib.theory import wald

from ..stats.bank import members_of
from . import strides
from .ratio_paths import MovingTest

# Tuned, to give the mean to about 10% without delaying a report.
_SAMPLES = 1e6  # to simulate under one truth
_FEWEST_TRIALS = 60  # if the samples allow fewer real trials than this, strides give the answer
_MOST_TRIALS = 200


def remaining(test: SPRT, n: int, llr: float, state: Array) -> tuple[float, list[float]]:
    """The mean number of samples that an undecided run still needs.

    Wald's formula gives it for a single ratio (the paper's Section 3.2.2). For a bank, or for several phases, it is
    simulated from the present state. In coloured noise it is then multiplied by each member's `slowdown`.

    Parameters
    ----------
    test
        The test that is running.
    n, llr, state
        Its samples so far, its log-likelihood ratio and its statistic's state.

    Returns
    -------
    h0 : float
        The samples to expect if there is no spin.
    h1 : list of float
        The samples to expect under each member's spin, at the phase that the data favours.
    """
    members = members_of(test.statistic, state, llr)
    parts = list(zip(members.statistics, members.states, strict=True))
    slowdowns = np.array([member.slowdown(own) for member, own in parts])
    ratios = [
        own[-member.phases :] if member.phases > 1 else members.ratios[k : k + 1]
        for k, (member, own) in enumerate(parts)
    ]

    if sum(member.phases for member in members.statistics) == 1:
        h0, *h1 = wald.remaining(test, n, llr)
    else:
        rest = replace(test, max_samples=None if test.max_samples is None else test.max_samples - n)
        white_state = state if slowdowns.max() <= 1 else None  # real trials would draw white noise
        rng = np.random.default_rng(0)
        h0 = _mean_length(rest, Truth(0.0, 0.5, "telegraph"), ratios, white_state, rng)
        h1 = []
        for member, own in zip(members.statistics, ratios, strict=True):
            phase = int(own.argmax())
            truth = Truth(member.snr, member.spin[1], "telegraph", phase_deg=180 * phase / member.phases)
            turned = [np.roll(each, -phase) for each in ratios]  # strides put the spin at the first phase
            h1.append(_mean_length(rest, truth, turned, white_state, rng))

    paces = np.array([-member.drifts()[0] for member in members.statistics])
    h0 *= float(paces.min() / (paces / slowdowns).min())  # the slowest member sets the time to H0
    until_deadline = (test.max_samples or math.inf) - n
    return min(h0, until_deadline), np.minimum(h1 * slowdowns, until_deadline).tolist()


def _mean_length(
    test: SPRT, truth: Truth, ratios: Sequence[Array], state: Array | None, rng: np.random.Generator
) -> float:
    """By real trials from `state`, if there is one and they are short. Otherwise by strides from `ratios`."""
    moving = MovingTest.from_formulas(test, truth.snr, truth.flip_prob)
    in_strides = strides.simulate(moving, _MOST_TRIALS, rng, ratios).asn
    if state is None or in_strides > _SAMPLES / _FEWEST_TRIALS:
        return in_strides
    trials = min(int(_SAMPLES / in_strides), _MOST_TRIALS)
    return float(run_trials(test, truth, trials, rng, state)[0].mean())
