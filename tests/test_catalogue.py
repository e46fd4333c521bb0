"""The one list of statistics."""

from dataclasses import dataclass

import oscar_lib
import oscar_methods
from oscar_lib.stats.base import Statistic
from oscar_methods import Telegraph
from oscar_methods.stats.catalogue import STATISTICS, is_modelled, listing_of, statistic_class


def test_every_published_statistic_is_listed():
    published = {getattr(package, name) for package in (oscar_lib, oscar_methods) for name in package.__all__}
    statistics = {kind for kind in published if isinstance(kind, type) and issubclass(kind, Statistic)}
    assert {Telegraph} < statistics - {Statistic} <= {statistic_class(name) for name in STATISTICS}


def test_a_users_statistic_is_not_taken_for_the_librarys():
    namesake = dataclass(frozen=True)(type("Telegraph", (Telegraph,), {}))(0.1, 0.04)
    assert listing_of(namesake) is None
    assert not is_modelled(namesake)
    assert is_modelled(Telegraph(0.1, 0.04))
