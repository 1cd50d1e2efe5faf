"""The results of `torchfrontier.fit_cost_system`."""
