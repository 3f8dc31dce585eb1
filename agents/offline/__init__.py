"""The loop for a rig that Python does not drive: `taskexp fit` and `taskexp design`."""
