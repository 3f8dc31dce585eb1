# FOLLOW-UP: use agents.storage.legacy_outputs
from agents.storage.legacy_outputs import is_design, is_fit, is_report  # noqa: F401
