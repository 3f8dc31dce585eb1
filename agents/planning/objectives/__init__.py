"""Plan objectives: what plans are worth on a model, and the gradient of that.

`base` has the interface, and `choice` picks the objective that suits a task.

| Model                       | Objectives    | Kernels                                     |
|-----------------------------|---------------|---------------------------------------------|
| A regression, x' = A φ + w  | `features`    | `feature_rollout`, `feature_adjoint`        |
| Any other, through a filter | `information` | `sensitivity_filter`, `sensitivity_adjoint` |
| Any, for the task's cost    | `cost`        | the same                                    |

`constrained` wraps any of them, for a task with state bounds or a `max_change`.
"""
