"""Results as rows and columns, and the files that hold them."""
