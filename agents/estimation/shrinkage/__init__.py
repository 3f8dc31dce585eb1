"""Shrinkage of a plain estimate, by as much as the data call for. docs/structure.md has the model.

adaptive           the posterior, which puts the other files together
standardised       the plain posterior in the sampler's units, and which entries can be shrunk
spike_and_slab     the prior of each entry: a point at "no effect", and normals of many widths
sampling_problem   the data and the prior, as the sampler takes them
gibbs              the sampler of which component each entry has
sweep_operator     the Gaussian that follows from those choices, updated one entry at a time
uncertainty        how further data would narrow the posterior
missed_effects     what a design adds for effects that were mistaken for zeros
"""
