"""Shared by the tests. A Monte Carlo comparison allows Z standard errors."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).resolve().parent.parent
SHARED = ROOT.parent / "shared"
PACKAGES = ("oscar_lib", "oscar_methods", "oscar_tool")
Z = 4.0  # a correct result fails one comparison in 16,000
P_VALUE = 1e-4  # the same, for a test of a whole distribution
OSCAR = [sys.executable, "-m", "oscar_tool"]


def shared(name):
    if not (SHARED / name).exists():
        pytest.skip(f"../shared/{name} is not beside this checkout")
    return SHARED / name


def released_names():
    """The address of each name that a release has offered, and the parameters that it took."""
    lines = (ROOT / "tests/data/released_names.txt").read_text(encoding="utf-8").splitlines()
    return {address: parameters for address, *parameters in (line.split() for line in lines if line[0] != "#")}


def reference(key):
    return json.loads(shared("reference-values.json").read_text())[key]


def binomial_se(p, n):
    return np.sqrt(p * (1 - p) / n)


def seldom(happens):
    """Whether under 2% of independent calls of `happens` return true, by Wald's test of 1% against 3%.

    It passes a rate of 1% with the probability 0.995, one of 2% with 0.3, and one of 3% with 0.01. A fixed count needs
    over 900 calls for that. This needs about 300 at a rate of 0.5%.
    """
    llr = 0.0
    while np.log(0.01) < llr < -np.log(0.005):
        llr += np.log(0.03 / 0.01 if happens() else 0.97 / 0.99)
    return llr < 0


def pieces(*channels, rng, count=25):
    """The channels cut at random places, with some pieces empty or of one sample."""
    cuts = np.sort(np.r_[0, 1, 2, 2, rng.integers(0, len(channels[0]), count)])
    return list(zip(*(np.split(np.asarray(x), cuts) for x in channels), strict=True))


def write_csv(path, *columns, header="i,q"):
    np.savetxt(path, np.column_stack(columns), fmt="%.17g", delimiter=",", header=header, comments="")
    return path


def oscar(*arguments, **options):
    return subprocess.run([*OSCAR, *map(str, arguments)], capture_output=True, text=True, timeout=120, **options)
