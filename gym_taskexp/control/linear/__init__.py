"""A task as a linear-quadratic problem, which `LQR` solves and exact scoring evaluates.

With s = [full state, 1] and z = [s, u], all measured from a centre (see `coordinates`):

    s' = Dₕ z + w,   y = Cₕ s + v,   cost = zᵀ Wₕ z.

Exogenous signals are no variables of it. They make the matrices change from step to step.
"""
