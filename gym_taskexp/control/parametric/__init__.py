"""Controllers that a formula gives, with gains that are searched for or follow from the model."""
