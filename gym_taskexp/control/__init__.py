"""From a model to a controller, its cost and its Hessian.

`base` has the interface. `lqr`, `parametric` and `neural` each hold one class of controllers.
`evaluation` finds what a controller costs, and `sensitivity` how that changes with the model.
"""
