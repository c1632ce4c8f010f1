"""`rdr_stream.reconcile`: a data frame in, data frames out."""
