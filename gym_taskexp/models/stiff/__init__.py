"""What `integrator` turns to where explicit substeps fail: stiff equations, and jumps in the rates.

solver          the record in which all of this works
field           the rates of one point, also while it slides along a jump
extrapolation   one L-stable substep
jumps           finds a jump, and the surface on which it lies
sample          chooses the substeps that cross one sample
"""
