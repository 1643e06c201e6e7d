"""The model compiler: MuJoCo's pipeline as plain functions, traced into one SIMD kernel."""
