"""The multifrontal LU that Numba compiles. ``_kernel`` is its way in; ``_builtin`` is the backend.

Any change to a file of this folder makes Numba compile all kernels again.
"""
