"""The signal chain of section 2.1 of the paper, from the interferometer to the samples that are tested.

In the order of its Figure 2: `lockin` or `music` estimates the frequency, `correlator` removes the square wave, and
`lowpass` filters and subsamples. `snr` is its Figure 3. Each stage takes its input chunk by chunk, with `update`.
"""
