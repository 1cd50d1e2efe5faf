"""The entry points that join the layers: `fit` and `simulate`."""
