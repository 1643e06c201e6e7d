"""Small kernels that one thread runs on the caller's own arrays, for costs and samplers."""
