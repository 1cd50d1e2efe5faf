"""The parts of scripts/replicate.py."""
