"""Reconciliation of a dynamic plant over a moving window of scans."""
