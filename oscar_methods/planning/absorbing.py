"""Decisions and length of a walk between two thresholds, from the matrix of one step."""

import numpy as np

from oscar_lib._checks import Array


class AbsorbingChain:
    """A walk whose step is the operator K, in any finite basis for the functions between the thresholds.

    Parameters
    ----------
    generator
        K minus the identity. Tiny steps would lose their digits in K itself.
    exits
        The probability that the next step passes the lower threshold, and that it passes the upper one.
    first_step, at_once
        The distribution of the ratio after one sample, and the probability of each decision at that sample.
    one, above
        The function that is 1 everywhere, and the one that is 1 only above the midpoint of the thresholds.
    deadline
        In samples, if there is one.

    Attributes
    ----------
    answers
        P(accept H0), P(accept H1) and the mean length.
    total
        The sum of the two probabilities, before they were scaled to add up to 1.
    """

    def __init__(
        self,
        generator: Array,
        exits: list[Array],
        first_step: Array,
        at_once: list[float],
        one: Array,
        above: Array,
        deadline: int | None,
    ) -> None:
        self._first_step = first_step
        self._powers = [generator]  # K^(2^k) - I
        self._one = one
        solved = np.linalg.solve(-generator, np.column_stack([*exits, one]))
        if deadline is not None:
            forced = np.column_stack([one - above, above, 0 * above])
            solved = forced + self._change(forced - solved, deadline - 1)
        self.answers: Array = np.r_[at_once, 1.0] + first_step @ solved
        # Rounding loses about 1e-16 of the probability per step, which shows after 1e10 steps.
        self.total = float(self.answers[:2].sum())
        self.answers /= self.total

    def _change(self, values: Array, steps: int) -> Array:
        """(K^steps - I) values, by repeated squaring."""
        change = np.zeros_like(values)
        for bit in range(steps.bit_length()):
            if bit == len(self._powers):
                power = 2 * self._powers[-1] + self._powers[-1] @ self._powers[-1]
                power[np.abs(power) < 1e-100] = 0  # subnormal numbers are very slow
                self._powers.append(power)
            if steps >> bit & 1:
                change += self._powers[bit] @ (values + change)
        return change

    def survival(self, n: int) -> float:
        """P(still running after n samples)."""
        return float(self._first_step @ (self._one + self._change(self._one, n - 1)))
