"""Telling a spin from a gain error, a line or drift, by the spectrum of two channels. Start at `check`."""
