"""Instrument files as streams of samples. Nothing here knows about tests.

A format only describes a file, in the terms of `table`: `text`, `lvm`, and one module each in `binary`.
`choice` and `timing` then choose channels and rates, and `clock` checks the time, alike for every format.
"""
