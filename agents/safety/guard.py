# FOLLOW-UP: use agents.safety.safety_filter (Guard is SafetyFilter)
from agents.safety.safety_filter import Safety, SafetyWarning, guarded  # noqa: F401
from agents.safety.safety_filter import SafetyFilter as Guard  # noqa: F401
