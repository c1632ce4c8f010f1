"""Loss functions, Step 1, the solvers and their uncertainty: arrays in, arrays out."""
