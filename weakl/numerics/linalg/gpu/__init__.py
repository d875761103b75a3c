"""The elimination tree on a GPU: kernels that are written in Python, traced to CUDA C and compiled at run time."""
