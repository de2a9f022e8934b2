"""Between the solvers' tensors and the kernels' arrays."""
