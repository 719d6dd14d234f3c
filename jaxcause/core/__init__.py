"""The mathematics: arrays in, named tuples out, pure under `jit` and `vmap`."""
