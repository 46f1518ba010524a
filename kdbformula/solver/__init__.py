"""The optimisation behind the weights. Arrays in, arrays out; only this stage knows cvxopt."""
