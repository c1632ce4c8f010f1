"""Working out from the first rows of a table what each column holds."""
