"""Frontiers that tell persistent differences among firms from inefficiency."""
