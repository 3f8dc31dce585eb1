"""Exploring within a rig's limits, and judging when the controller is good enough.

| Module             | Job                                                                   |
|--------------------|-----------------------------------------------------------------------|
| `safety_filter`    | Stands between a policy and the rig. Start here.                      |
| `status`           | What it tells its user                                                |
| `sigma_points`     | The rigs that may be the true one, given the readings so far          |
| `relinearisation`  | Keeps their filter from growing sure of a wrong hidden state          |
| `backups`          | Ways to finish the episode, tried on each of those                    |
| `promise`          | Whether enough is known for `risk` to mean anything                   |
| `open_loop`        | A run that is designed in advance, which no feedback can help         |
| `assessment`       | The proposed controller's cost, and how it may fail                   |
| `excess`           | The part of that cost which is due to the estimate's error            |
| `floor`            | The least that any controller could cost                              |
| `class_warnings`   | Whether the controller's class is the trouble                         |
| `draws`            | Draws of θ from the posterior                                         |
"""
