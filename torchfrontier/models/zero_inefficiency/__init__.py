"""A frontier on which some rows lie exactly."""
