# FOLLOW-UP: use agents.storage.groups
from agents.storage.groups import Group, load_groups  # noqa: F401
