"""Frontiers in which every firm has a constant of its own, which is not inefficiency."""
