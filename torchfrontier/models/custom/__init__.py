"""A frontier from a user's own log-density."""
