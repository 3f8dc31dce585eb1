"""Exploring within a rig's limits, and judging when the controller is good enough.

| Module             | Job                                                                   |
|--------------------|-----------------------------------------------------------------------|
| `safety_filter`    | Stands between a policy and the rig. Start here.                      |
| `sigma_points`     | The rigs that may be the true one, given the readings so far          |
| `backups`          | Ways to finish the episode, tried on each of those                    |
| `promise`          | Whether enough is known for `risk` to mean anything                   |
| `open_loop`        | A run that is designed in advance, which no feedback can help         |
| `assessment`       | The proposed controller's excess cost, and how it may fail            |
| `draws`            | Draws of θ from the posterior                                         |
"""
