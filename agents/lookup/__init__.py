"""From a name on the command line to a user's object, env or task."""
