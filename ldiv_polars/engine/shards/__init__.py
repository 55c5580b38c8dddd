"""The kernels that cut a table into shards, and that bound r* across them."""
