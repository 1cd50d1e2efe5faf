"""Pure, differentiable likelihoods and conditional moments. They take residuals and know nothing of regressors.

They use `unbind`, `narrow` and `squeeze` in place of indexing, which keeps them runnable on fake CUDA tensors.
"""
