"""Read and check a model, and turn its formulas into compiled kernels and exact derivatives."""
