"""The solver's own loop, recorded once and run as C around the fused kernels."""
