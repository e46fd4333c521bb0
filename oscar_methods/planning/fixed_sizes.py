"""The lengths of the fixed-size tests that a plan compares with, in noise that is not white.

The paper's formula (Section 2.4.4) is for white noise. In any other noise its threshold no longer gives the allowed
error rates, so the fair rival is a fixed-size test whose threshold has been set for that noise. Its length is
computed for a measured spectrum, and simulated for a named noise, which need not be Gaussian or steady.

The gap between the statistic's means under the two hypotheses grows like the length n, and the two
tails that must fit into that gap grow like √n. So records of any length m give n = m · (tails / gap)².
"""

import math
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from oscar_lib._checks import Array
from oscar_lib.noise import Noise
from oscar_lib.simulation import Truth
from oscar_lib.sprt import SPRT
from oscar_lib.stats.base import Statistic
from oscar_lib.stats.fisher import Fisher

from ..stats.balanced import Balanced
from ..stats.bank import Bank
from ..stats.filtered import papers_statistics
from .pilot import PilotNoise

#: Derived. With this many records, the 5% quantiles give the length to about 9%.
_RECORDS = 400
_FURTHEST_QUANTILE = 0.05  # tails beyond it are extended as those of a normal distribution
#: Chosen, for time. Longer tests are extrapolated from records of this many samples...
_LONGEST_RECORD = 50_000
#: ...or of this many of the spin's mean times between flips, if that is more.
_FEWEST_FLIPS = 128
#: Chosen. A length within this factor of the records' needs no further round.
_CLOSE_ENOUGH = 1.5
#: Chosen. The correlations of the kept samples are summed up to this lag.
_LAGS = 100


def in_noise(test: SPRT, noise: Noise | str, seed: int) -> tuple[int | None, int | None]:
    """Simulate the lengths at which two fixed-size tests reach the error rates of `test`, for its designed spin.

    Parameters
    ----------
    test
        The sequential test to compare with. A bank is represented by its weakest member.
    noise
        As in `oscar_lib.simulate`.
    seed
        Seeds the simulation.

    Returns
    -------
    papers, own : int or None
        The length in samples, to about 10%, of the paper's fixed-size test, and of one on the test's own statistic.
        None if longer records do not separate the hypotheses any better, as with a baseline that drifts.
    """
    member = test.statistic.weakest if isinstance(test.statistic, Bank) else test.statistic
    truth = Truth.of(member, member.snr, noise=noise)
    rival = _papers_statistic(member, test.pfa, test.pmiss)
    papers = _simulated(rival, truth, test.pfa, test.pmiss, seed)
    if member == rival:
        return papers, papers

    # The mean over several members or phases does not grow like n. It costs the same factor as in white noise.
    single = replace(member, any_phase=False) if isinstance(member, Balanced) else member
    factor = test.statistic.own_fixed_size(test.pfa, test.pmiss) / single.own_fixed_size(test.pfa, test.pmiss)
    own = _simulated(single, truth, test.pfa, test.pmiss, seed)
    return papers, None if own is None else math.ceil(factor * own)


def papers_in_spectrum(member: Statistic, noise: PilotNoise, spin: Array, pfa: float, pmiss: float) -> int:
    """The approximate length of the paper's fixed-size Fisher test, in Gaussian noise of a measured spectrum.

    The paper's filter gives its kept samples an SNR, and with it a length (Section 2.4.4). Coloured noise also
    correlates them, which multiplies that length by the sum of their squared correlations over all lags.

    Parameters
    ----------
    member
        A statistic for the spin in white noise. It says which filter the paper would use.
    noise
        The spectrum.
    spin
        The spin's density in each of its bins.
    pfa, pmiss
        The error rates.

    Returns
    -------
    int
        In unfiltered samples.
    """
    rival = _papers_statistic(member, pfa, pmiss)
    weights = noise.width * rival.passband(2 * np.pi * noise.frequency)[0]
    weights[0] *= 0.5 + noise.frequency[0] / noise.width[0]  # the first bin stands for all that is below it too
    power = weights * noise.density
    lags = rival.step * np.arange(1, _LAGS + 1)[:, None]
    correlations = (np.cos(2 * np.pi * noise.frequency * lags) * np.sinc(noise.width * lags)) @ power / power.sum()
    redundancy = 1 + 2 * correlations @ correlations
    return math.ceil(rival.step * redundancy * Fisher(weights @ spin / power.sum()).fixed_size(pfa, pmiss))


def _papers_statistic(member: Statistic, pfa: float, pmiss: float) -> Statistic:
    """The statistic whose fixed-size test `member.fixed_size` stands for: the paper's, with or without its filter."""
    rivals = papers_statistics(member.snr, member.spin[1], member.known_noise)
    length = member.fixed_size(pfa, pmiss)
    return next((each for each in rivals if each.fixed_size(pfa, pmiss) == length), member)


def _simulated(statistic: Statistic, truth: Truth, pfa: float, pmiss: float, seed: int) -> int | None:
    """Try records until they are about as long as the answer that they give, or as long as time allows."""
    longest = max(_LONGEST_RECORD, math.ceil(_FEWEST_FLIPS / max(truth.flip_prob, 1e-4)))
    length = min(statistic.own_fixed_size(pfa, pmiss), longest)
    too_short = 0
    enough = math.inf
    while enough > _CLOSE_ENOUGH * too_short and enough > too_short + 1:
        h0 = _ratios(statistic, replace(truth, snr=0.0), length, seed)
        h1 = _ratios(statistic, truth, length, seed)
        needed = length * _growth(h0[-1], h1[-1], pfa, pmiss)
        if length / _CLOSE_ENOUGH <= needed <= length * _CLOSE_ENOUGH:
            return math.ceil(needed)
        if needed < length:
            enough = length
        elif length < longest:
            too_short = length
        else:
            # The √n law holds only if the first quarter of each record gives about the same answer.
            by_a_quarter = length / 4 * _growth(h0[0], h1[0], pfa, pmiss)
            return math.ceil(needed) if needed < 2 * by_a_quarter else None
        if not too_short < needed < enough and enough < math.inf:  # noise with a long memory breaks that law
            needed = math.sqrt(max(too_short, 1) * enough)
        length = int(min(max(needed, too_short + 1), longest))
    return int(enough)


def _ratios(statistic: Statistic, truth: Truth, length: int, seed: int) -> Array:
    """The ratio after a quarter of each record, and at its end. Both hypotheses get the same noise."""
    ratios = np.empty((2, _RECORDS))
    for record in range(_RECORDS):
        source = truth.source(statistic.known_noise or 1.0, np.random.SeedSequence([seed, record]))
        ratios[:, record] = statistic.llr(*source.draw(length, statistic.channels))[[length // 4, -1]]
    return ratios


def _growth(h0: Array, h1: Array, pfa: float, pmiss: float) -> float:
    """(tails / gap)², from the ratios at the end of records without and with a spin."""
    gap = float(np.mean(h1 - h0))
    if gap <= 0:
        return math.inf
    return (max(_tail(h0, pfa) + _tail(-h1, pmiss), 0.0) / gap) ** 2


def _tail(ratios: Array, probability: float) -> float:
    """How far above their mean the ratios reach with that probability."""
    measured = max(probability, _FURTHEST_QUANTILE)
    reach = float(np.quantile(ratios, 1 - measured) - ratios.mean())
    return reach if measured == probability else reach * float(ndtri(probability) / ndtri(measured))
