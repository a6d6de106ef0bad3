"""The fused evaluator: a pointwise model, traced and compiled to one loop over the data."""
