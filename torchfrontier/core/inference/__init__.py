"""Covariances, tests and confidence limits."""
