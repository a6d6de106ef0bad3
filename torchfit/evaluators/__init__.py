"""Ways to turn parameters into the Gram blocks that the solver works on."""
