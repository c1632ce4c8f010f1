"""The report of a run: what is kept of it, what that shows, and the file."""

from rdr_stream.web.report.page import Report

__all__ = ["Report"]
