"""A task as a linear-quadratic problem, which `LQR` solves and exact scoring evaluates.

With s = [full state, 1] and z = [s, u], all measured from a centre (see `coordinates`):

    s' = D z + w,   y = C s + v,   cost = zᵀ Wₕ z.
"""
