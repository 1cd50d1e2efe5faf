"""The tensor core: panels, the optimiser, inference, and the steps that every estimator shares."""
