"""Nonlinear model predictive control. `trajopt.sqp` is its solver.

| Module              | Job                                                               |
|---------------------|-------------------------------------------------------------------|
| `synthesis`         | The `MPC` class. Start here.                                      |
| `tuning`            | The numbers that set one controller                               |
| `controller`        | That controller, from Python                                      |
| `receding`          | Its step, from the filter to the solver                           |
| `estimator`         | Its filter, with the parameters' uncertainty and the loads        |
| `plan`              | What a user reads of it, and the plot                             |
| `episodes`          | Closed-loop episodes, and the model linearised along a quiet one  |
| `margins`           | How far it keeps from the limits                                  |
| `loads`             | The disturbance model of `offset_free`                            |
| `hessian`           | What an error in θ costs                                          |
"""
