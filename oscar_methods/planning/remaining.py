"""How much longer a run will take. With several members or phases, its ratio alone does not tell."""

import math
from dataclasses import replace

import numpy as np

from oscar_lib._checks import Array
from oscar_lib.simulation import Truth, run_trials
from oscar_lib.sprt import SPRT
from oscar_lib.theory import wald

from ..stats.bank import members_of
from . import ratio_paths as movers
from . import strides

_SAMPLES, _FEWEST, _MOST = 1e6, 60, 200  # to simulate for one truth, and the trials that may make


def remaining(test: SPRT, n: int, llr: float, state: Array) -> tuple[float, list[float]]:
    """Samples still to expect from `state`: without a spin, and with each member's, at its most likely phase.

    Wald's formula gives it for a single ratio. Otherwise real trials do if they are short, to about 10%, or else
    strides. Coloured noise stretches it by each member's `slowdown`.
    """
    members = members_of(test.statistic, state, llr)
    parts = list(zip(members.statistics, members.states, strict=True))
    rng = np.random.default_rng(0)
    slower, most = np.array([member.slowdown(own) for member, own in parts]), (test.max_samples or math.inf) - n
    ratios = [
        own[-member.phases :] if member.phases > 1 else members.ratios[k : k + 1]
        for k, (member, own) in enumerate(parts)
    ]
    left = replace(test, max_samples=test.max_samples and test.max_samples - n)

    def mean(true_snr: float, flip_prob: float, phase: int = 0, phases: int = 1) -> float:
        found = [movers.rough(member, true_snr, flip_prob) for member, _ in parts]
        start = [np.roll(own, -phase) for own in ratios]  # strides put the spin at the first phase
        rough = strides.Model(left, found, true_snr, flip_prob).trials(_MOST, rng, start).asn
        if rough > _SAMPLES / _FEWEST or slower.max() > 1:  # trials would draw white noise
            return rough
        truth = Truth(true_snr, flip_prob, "telegraph", phase_deg=180 * phase / phases)
        return float(run_trials(left, truth, min(int(_SAMPLES / rough), _MOST), rng, state)[0].mean())

    if sum(member.phases for member, _ in parts) == 1:
        h0, *h1 = wald.remaining(test, n, llr)
    else:
        spins = [(m.snr, m.spin[1], int(own.argmax()), m.phases) for (m, _), own in zip(parts, ratios, strict=True)]
        h0, h1 = mean(0.0, 0.5), [mean(*spin) for spin in spins]
    paces = np.array([-member.drifts()[0] for member, _ in parts])  # the slowest member sets the time to H0
    return min(h0 * float(paces.min() / (paces / slower).min()), most), np.minimum(h1 * slower, most).tolist()
