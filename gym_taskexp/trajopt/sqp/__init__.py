"""Sequential quadratic programming for optimal control, in time linear in the look-ahead.

    minimise    Σₖ cost(zₖ) + V(s_N) + ρ Σₖ max(c(zₖ), 0)
    subject to  sₖ₊₁ = f(zₖ),   the inputs' bounds,   and their `max_change`

Each *stage* has the variables z = [s, u]. Its state s is the model's full state, followed by the
last value of each input that has a `max_change`. The states are variables too (multiple shooting),
so an unstable model does no harm. The penalty ρ is exact: a limit is broken only if it must be.

With margins, each row of c is there twice. The margin has a moderate penalty, a few times what the
cost could gain, or a plan would give up everything to win back a hair of it. The exact penalty is
on the row's *backstop*, which lies between the margin and the limit.

| Module           | Job                                                                |
|------------------|--------------------------------------------------------------------|
| `workspace`      | The arrays of a task's problem, from Python. Start here.           |
| `transcription`  | From a task to the variables and the rows of a stage               |
| `scaling`        | The units in which the solver works                                |
| `solver`         | The iteration, with its line search                                |
| `merit`          | What a step must lower                                             |
| `warm_start`     | From one step's plan to the next one's first guess                 |
| `stage`          | f, the cost and c of one stage                                     |
| `local_models`   | Their derivatives, which are kept for as long as a stage stays put |
| `convexify`      | A Hessian without its negative curvature                           |
| `terminal_cost`  | V                                                                  |
| `qp`             | The quadratic program of an iteration, by the Riccati recursion    |
| `inequalities`   | Its limits, by an active set or an interior-point method           |
"""
