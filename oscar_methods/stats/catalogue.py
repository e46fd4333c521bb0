"""The one list of the library's statistics.

The command's options, the explorer, the scan file and the planner all read it. It names each class rather than
importing it, so that ``oscar --help`` loads neither NumPy nor numba.
"""

from importlib import import_module
from typing import Any, NamedTuple


class Listing(NamedTuple):
    """What the library records about one of its statistics.

    Attributes
    ----------
    module
        The module that defines the class.
    test
        Its name as a value of ``--test``, or None if the command does not offer it.
    modelled
        Whether the planner has a model of how its log-likelihood ratio moves. A `Bank` is modelled through its
        members.
    """

    module: str
    test: str | None
    modelled: bool


#: Every statistic, by the name of its class. Stored scans hold these names, so they must never change.
STATISTICS = {
    "Energy": Listing("oscar_lib.stats.energy", test="energy", modelled=True),
    "Fisher": Listing("oscar_lib.stats.fisher", test="fisher", modelled=True),
    "Pairwise": Listing("oscar_lib.stats.pairwise", test=None, modelled=False),
    "Independent": Listing("oscar_lib.stats.independent", test=None, modelled=False),
    "Filtered": Listing("oscar_methods.stats.filtered", test=None, modelled=True),
    "Telegraph": Listing("oscar_methods.stats.telegraph", test="telegraph", modelled=True),
    "Bank": Listing("oscar_methods.stats.bank", test="bank", modelled=False),
    "Balanced": Listing("oscar_methods.stats.balanced", test="balanced", modelled=True),
    "BalancedSignal": Listing("oscar_methods.stats.balanced_signal", test=None, modelled=False),
}

#: The values of ``--test``, which are also the buttons of the explorer.
TESTS = tuple(listing.test for listing in STATISTICS.values() if listing.test)


def statistic_class(name: str) -> Any:
    """Import and return one of the library's statistics.

    Parameters
    ----------
    name
        A key of `STATISTICS`.

    Returns
    -------
    type
        The class of that name.
    """
    return getattr(import_module(STATISTICS[name].module), name)


def listing_of(statistic: object) -> Listing | None:
    """Look a statistic up in `STATISTICS`.

    Parameters
    ----------
    statistic
        An instance of any statistic.

    Returns
    -------
    Listing or None
        None for a user's own class, even if it extends one of the library's or has the same name.
    """
    kind = type(statistic)
    if kind.__name__ in STATISTICS and kind is statistic_class(kind.__name__):
        return STATISTICS[kind.__name__]
    return None


def is_modelled(statistic: object) -> bool:
    """Whether `statistic` is one of the library's own, and the planner has a model of it."""
    listing = listing_of(statistic)
    return listing is not None and listing.modelled
