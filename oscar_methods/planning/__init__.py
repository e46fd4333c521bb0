"""How long a test takes, and how often it errs.

Start with `performance.py`: its `performance` function picks one of five methods, each of which has a file.

======================  ==========================================================================================
`integral_equation`     The energy test, solved without simulation.
`diffusion`             Tests whose steps are tiny, as a Brownian motion corrected for overshoot.
`strides`               Long tests, simulated many samples at a time. `ratio_paths`, `passbands` and
                        `balanced_scores` say how each statistic moves during a stride.
`coarse_trials`         Short tests, simulated with the real statistic on a coarser grid of samples.
`plain_trials`          Everything else, simulated sample by sample.
======================  ==========================================================================================

The methods share `results` (what they return), `budget` (how much they may simulate) and `importance` (small error
rates). `plans`, `calibration`, `weakest` and `remaining` are built on them.

A plan also uses `fixed_sizes` for the tests that it compares with, and `experiment` and `report` for what it says.
`measured_noise` plans for the noise of a `pilot` recording.
"""
