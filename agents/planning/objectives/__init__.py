"""Plan objectives: what plans are worth on a model, and the gradient of that.

`base` has the interface, and `choice` picks the objective that suits a task.

| Module                                  | Job                                                  |
|-----------------------------------------|------------------------------------------------------|
| `features`                              | Objectives on a regression, x' = A φ + w             |
| `feature_rollout`, `feature_adjoint`    | Their kernels: the value, and its gradient           |
| `information`, `cost`, under `filtered` | Objectives on any model, through a filter            |
| `forecast`, `perturbations`             | That filter, and what it says a plan would teach     |
| `sensitivity_*`                         | Its kernels: the information, and its gradient       |
| `goal`                                  | A design criterion, and its weights                  |
| `noise`, `delay_line`, `model_scales`   | Noise samples, dead time, and the signals' sizes     |

`constrained` wraps any of them, for a task with constraints or a `max_change`.
"""
