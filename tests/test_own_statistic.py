"""A reader's own subclass of `Statistic` gets right answers, or is told why it cannot."""

import math
from dataclasses import dataclass

import numpy as np
import pytest
from helpers import Z
from scipy import stats

from oscar_lib import SPRT, Energy, Fisher, Independent, simulate
from oscar_lib.stats.base import Statistic
from oscar_lib.stats.pairwise import Pairwise
from oscar_lib.theory import wald
from oscar_methods import Balanced, Bank, Filtered, Telegraph, calibrate, performance, plan

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def advance_by(steps, state, log_b, log_a):
    path = state[0] + np.cumsum(steps)
    outside = np.flatnonzero((path <= log_b) | (path >= log_a))
    used = outside[0] + 1 if outside.size else path.size
    state[0] = path[used - 1]
    return used, state[0], bool(outside.size)


@dataclass(frozen=True)
class Level(Statistic):
    """A constant level in Gaussian noise, with the five members alone."""

    snr: float
    known_noise = 1.0

    def initial_state(self):
        return np.zeros(1)

    def advance(self, state, data, log_b, log_a, trace):
        return advance_by(math.sqrt(self.snr) * data[0] - self.snr / 2, state, log_b, log_a)

    def drifts(self):
        return -self.snr / 2, self.snr / 2

    def fixed_size(self, pfa, pmiss):
        return math.ceil(stats.norm.isf([pfa, pmiss]).sum() ** 2 / self.snr)


class DeclaredLevel(Level):
    hypotheses = stats.norm(0), stats.norm(math.sqrt(0.1))


TEST = SPRT(Level(0.1))
SAME = SPRT(Independent(*DeclaredLevel.hypotheses))


def test_false_alarms_are_counted_and_not_weighted_for_another_model():
    with pytest.warns(UserWarning, match="Level declares no model"):
        found = plan(TEST, trials=3000)
    assert abs(found.h0.error - performance(SAME).p_accept_h1) < Z * found.h0.error_se
    assert "which is only assumed" in str(found)


@pytest.mark.parametrize("evaluate", [simulate, performance])
@pytest.mark.parametrize("statistic", [Level(0.1), Bank([Level(0.1), Level(0.4)])], ids=["alone", "bank"])
def test_an_assumed_model_is_warned_of_once_and_named(evaluate, statistic):
    with pytest.warns(UserWarning, match="declares no model") as caught:
        found = evaluate(SPRT(statistic), 0.1, trials=10)
    assert [warning.filename for warning in caught] == [__file__]
    assert "a gaussian spin of SNR 0.1 in white Gaussian noise, which is only assumed" in str(found)


def test_calibrate_refuses_a_model_that_the_drifts_contradict():
    with pytest.raises(ValueError, match="declares no model"):
        calibrate(TEST)


def test_walds_formulas_warn_only_between_the_hypotheses():
    assert (wald.oc(TEST, 0), wald.oc(TEST, 0.1)) == pytest.approx((0.98, 0.02))
    with pytest.warns(UserWarning, match="assumed to be linear"):
        wald.oc(TEST, 0.025)


def test_a_true_distribution_needs_no_declaration():
    truth = stats.norm(math.sqrt(0.025))
    run = simulate(TEST, truth, 500, 1)
    assert abs(run.p_accept_h1 - 0.5) < Z * run.p_se
    assert abs(run.asn - performance(SAME, truth).asn) < Z * run.asn_se


def test_declared_hypotheses_are_drawn_and_calibrated_for():
    test = SPRT(DeclaredLevel(0.1), 0.1, 0.2)
    calibrated = calibrate(test, trials=1000)
    same = SPRT(SAME.statistic, thresholds=calibrated.thresholds)
    for error, allowed in ((performance(same, 0).p_accept_h1, 0.1), (performance(same, 1).p_accept_h0, 0.2)):
        assert abs(error - allowed) < Z * math.sqrt(allowed * (1 - allowed) / 1000)
    with pytest.raises(ValueError, match="use simulate, with its distribution"):
        wald.oc(test, 0.025)


def test_a_subclass_with_another_ratio_does_not_inherit_the_shortcuts():
    class Changed(Energy):
        advance = Level.advance

    with pytest.warns(UserWarning, match="Changed declares no model"):
        found = performance(SPRT(Changed(0.1)), trials=300)
    assert abs(found.asn - performance(SAME).asn) < Z * found.asn_error


def test_the_papers_model_can_be_declared_too():
    class Twin(Energy):
        advance = Energy.advance
        spin = ("gaussian", 0.5)

    found = performance(SPRT(Twin(1.0)), 1.0, trials=300)
    assert abs(found.asn - performance(SPRT(Energy(1.0)), 1.0).asn) < Z * found.asn_error


@pytest.mark.parametrize(
    "statistic",
    [Energy(1), Fisher(1), Pairwise(1), Telegraph(1, 0.1), Filtered(1, 0.1), Balanced(1, 0.1), Bank([Energy(1)])],
    ids=lambda statistic: type(statistic).__name__,
)
def test_our_own_statistics_declare_their_model(statistic):
    assert "spin of SNR 1 " in simulate(SPRT(statistic), 1.0, 2, 1).drawn
