"""The commands of rdr-sim. Each imports the numerical libraries only when it runs."""
