"""What the CPU's kernels are built from. Only `backend` and `packing` may be imported before Numba is wanted."""
