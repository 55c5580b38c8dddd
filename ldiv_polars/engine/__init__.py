"""The compiled engine: arrays in, arrays out. Only `problem` and `counts` import without Numba."""
