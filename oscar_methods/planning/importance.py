"""Small error rates of an exact likelihood ratio, by importance sampling.

A false alarm is rare under H0, but accepting H1 is common under H1. With Λ the log-likelihood ratio at the stop,

    P(accept H1 | H0) = E[exp(-Λ); accept H1 | H1]    and    P(accept H0 | H1) = E[exp(Λ); accept H0 | H0].

So the trials under one hypothesis measure the error rate under the other, far more precisely than counting errors
does. This is Wald's likelihood ratio identity (Siegmund, *Sequential Analysis*, 1985).
"""

import math
from collections.abc import Sequence

import numpy as np

from oscar_lib._checks import Array
from oscar_lib.simulation import Simulation, standard_error

#: Tuned. The weights must add up to this many times the largest, or a few trials rule and the standard error lies.
_FEWEST_EFFECTIVE_TRIALS = 20

Estimate = tuple[float, float]  #: a probability and its standard error


def false_alarm_rate(runs: Sequence[Simulation], priors: Sequence[float] | Array = (1.0,)) -> Estimate | None:
    """The false-alarm rate, from trials with a spin.

    Parameters
    ----------
    runs
        Trials under H1. For a `Bank`, one set under each member's spin.
    priors
        The weight of each member. A bank's ratio is the likelihood ratio of a spin drawn with these probabilities.

    Returns
    -------
    tuple of float, or None
        The rate and its standard error, or None if too few trials carry the weight.
    """
    return _weighted_mean([np.exp(np.where(run.accepted_h1, -run.llr, -np.inf)) for run in runs], priors)


def miss_rate(run: Simulation, llr: Array) -> Estimate | None:
    """The miss rate, from trials without a spin.

    Parameters
    ----------
    run
        Trials under H0.
    llr
        Each trial's final log-likelihood ratio of the spin that might be missed. For a `Bank`, that of one member.

    Returns
    -------
    tuple of float, or None
        The rate and its standard error, or None if too few trials carry the weight.
    """
    return _weighted_mean([np.exp(np.where(run.accepted_h1, -np.inf, llr))], (1.0,))


def _weighted_mean(weights: Sequence[Array], priors: Sequence[float] | Array) -> Estimate | None:
    pooled = np.concatenate(weights)
    if pooled.sum() <= _FEWEST_EFFECTIVE_TRIALS * pooled.max():
        return None
    sets = list(zip(priors, weights, strict=True))
    rate = sum(prior * values.mean() for prior, values in sets)
    error = math.hypot(*(prior * standard_error(values) for prior, values in sets))
    return min(float(rate), 1.0), error
