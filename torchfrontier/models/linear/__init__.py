"""Least squares with each firm's own functions of time, within firms or by GLS."""
