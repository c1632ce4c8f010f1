"""What a plant's balances can do for each variable and sensor, before any data has come."""
