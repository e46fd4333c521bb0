"""How much work a simulation may do when the caller names no number of trials.

All the constants are tuned, so that a plan takes a few seconds. `python benchmarks/planning.py time` measures that.
"""

import numpy as np

from oscar_lib.sprt import SPRT

#: Samples that plain trials draw under one hypothesis.
SAMPLES = 1e8
#: The work that strides or coarse-grid trials do under one hypothesis, in units of drawing one Gaussian variate.
WORK = 8e7
#: Most trials in strides. Coarse-grid trials get at most half as many.
MOST_TRIALS = 36_000

_LEAPING_TRIALS = 120_000  # gives a standard error of about 0.2% on the mean length
_FEWEST_PLAIN_TRIALS = 50
_MOST_PLAIN_TRIALS = 20_000


def affordable_trials(test: SPRT, length: float, leaping: bool) -> int:
    """How many plain trials fit into the budget.

    Parameters
    ----------
    test
        The test to simulate.
    length
        About how many samples one trial takes.
    leaping
        Whether the trials leap over samples (`oscar_lib.leaps`), so that their length hardly matters.

    Returns
    -------
    int
        The number of trials.

    Raises
    ------
    ValueError
        If even one trial would take several times the budget.
    """
    if leaping:
        return _LEAPING_TRIALS
    work = length * test.statistic.cost
    if work > 5 * SAMPLES:
        raise ValueError(
            f"this test can only be simulated, and one trial takes about {length:.1e} samples: "
            "give a number of trials that you can wait for"
        )
    return int(np.clip(SAMPLES / max(work, 1), _FEWEST_PLAIN_TRIALS, _MOST_PLAIN_TRIALS))
