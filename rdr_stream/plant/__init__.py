"""The plant file, checked and compiled to a model."""
