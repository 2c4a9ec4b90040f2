"""Any of the prior forms that users state, as one batched float64 object."""
