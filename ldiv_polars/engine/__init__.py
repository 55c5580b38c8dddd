"""The compiled engine: arrays in, arrays out. Only `problem` and `runner` import without Numba."""
