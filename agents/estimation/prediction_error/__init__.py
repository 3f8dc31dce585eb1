"""The prediction-error method: maximum likelihood by a Kalman filter's innovations.

It has four layers, and each calls only those below it. `gym_taskexp.filtering` is under them all.

The posterior   maximum_likelihood decides when to fit; predictions, per_run, fit_warnings report.
One fit         fitting runs the stages: affine_shortcut, search, thinning, restricted_likelihood.
                output_error may replace a finished fit with one to the free run.
The search      multistart tries start_points after a warm_up, then basin_hopping and delay_search.
                warm_start cuts it short for runs that are much like those of a known fit.
One descent     levenberg_marquardt minimises the objective, by bounded_newton steps in coordinates.
"""
