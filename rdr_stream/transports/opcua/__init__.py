"""OPC UA, by asyncua: a client that subscribes to servers, and a server of results.

Only `settings` can be imported without the extra.
"""
