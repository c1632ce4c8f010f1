"""The daemon's HTTP port: metrics, probes, the live page and its API. All of it is read-only."""

from rdr_stream.daemon.http.server import HttpServer, PortTaken

__all__ = ["HttpServer", "PortTaken"]
