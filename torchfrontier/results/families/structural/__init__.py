"""The results of the structural model."""
