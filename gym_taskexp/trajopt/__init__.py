"""Constrained trajectory optimisation, for controllers and planners alike.

| Module               | Job                                                                    |
|----------------------|------------------------------------------------------------------------|
| `feasible_set`       | The inputs that keep all of a problem's limits. Start here.            |
| `tracking`           | A nominal trajectory, and rollouts that follow it with feedback        |
| `feedback_cutback`   | Keeps that feedback within the constraints on the input                |
| `playback`           | The limited quantities under fixed inputs                              |
| `half_widths`        | The unit of each quantity's violations and margins                     |
| `linear_model`       | The dynamics and the constraints, linearised along a trajectory        |
| `admm`               | The projection onto the linearised constraints                         |
| `input_projection`   | The projection onto the inputs' bounds and energy alone                |
| `projected_gradient` | Ascent on any value, with either projection                            |
"""
