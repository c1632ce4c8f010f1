"""Curved balances: solved by linearising them again and again, and tested where they are."""
