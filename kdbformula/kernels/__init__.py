"""Kernels, their low-rank factors and the kernel distance. Arrays in, arrays out."""
