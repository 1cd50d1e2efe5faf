"""Batched arithmetic that knows nothing of models."""
