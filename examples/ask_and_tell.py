"""Explore a rig from inside its control loop, and stop when the controller is good enough."""

from oven import env as rig
from oven import task

from agents import make_agent

agent = make_agent("task_driven", task, seed=0)
while agent.episodes < 2 or agent.predicted_excess() > 2.0:
    agent.prepare()  # the slow work, before the clock starts
    _, info = rig.reset(seed=agent.episodes)
    is_over = False
    while not is_over:
        heating = agent.ask(info["state"])
        *_, info = rig.step(heating)  # apply it, wait one period, and read the sensors again
        is_over = agent.tell(info["state"])

print(f"Stopped after {agent.episodes} runs, at excess cost {rig.excess_cost(agent.propose()):.2f}")
