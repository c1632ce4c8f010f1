"""A file or a data frame as rows and columns of cells, whose meaning is not yet known."""
