"""The reductions of rows that a plan is made of, each with its kernels and shortcuts."""
