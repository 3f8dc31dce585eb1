"""The `taskexp` command, one file a command. Nothing else in the library prints."""
