"""Normal tails, root finding, factorisations and divergences. Tensors in, tensors out."""
