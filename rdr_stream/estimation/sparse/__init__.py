"""One sparse factorisation of the balances, and the estimates and variances that it gives."""
