"""The compiled inner loops. They import Numba, so they are imported only when first needed.

They copy and add with plain loops, which Numba compiles far faster than operations on slices.
What they hand to Python is a plain tuple, which is quicker to build than a named one.
"""
