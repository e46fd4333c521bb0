"""Runs of two files each. The release d64b4b3 wrote tests/data/states_v3.json from them: its state after the first
file, and its result after the second."""

import numpy as np
from scipy.special import ndtri

SPIN = {"signal": "4mHz", "correlation_time": 0.2, "rate": 43}
CHAIN = {"t_skip": 0.0053, "rate": 1600, "correlation_time": 0.1}
#: The options, the samples in the first file, and the size of the spin in mHz.
CASES = {
    "undecided": (SPIN | {"match_gains": True, "pfa": 1e-4}, 2100, 4),
    "decided": (SPIN, 4200, 12),
    "telegraph": (SPIN | {"test": "telegraph", "noise_var": 400.0, "pmiss": 1e-3}, 500, 0),
    "frequency": (SPIN | CHAIN | {"stage": "frequency", "any_phase": True}, 5000, 0),
}


def write(folder, name, part):
    """The first or second file of a case. No random generator is used, as it could change."""
    options, first, spin = CASES[name]
    k = np.arange(4 * first)
    x, y = (20 * ndtri((k**3 * factor % 100_003 + 0.5) / 100_003) for factor in (7919, 4001))
    x += spin * np.sign(np.sin(k / 7) + np.sin(k / 4.3) + 0.01)
    columns = {"f (mHz)": x} if "stage" in options else {"X (mHz)": x, "Y (mHz)": y}
    rows = np.split(np.column_stack(list(columns.values())), [first])[part]
    np.savetxt(folder / f"{part}.csv", rows, fmt="%.3f", delimiter=",", header=",".join(columns), comments="")
    return folder / f"{part}.csv"
