"""Who may read the page and the API."""

import base64
import hmac
import ipaddress
from urllib.parse import urlsplit


def carries_token(authorization: str, token: str) -> bool:
    """Accept the token as a bearer's, or from either field of a browser's sign-in box."""
    scheme, _, credentials = authorization.partition(" ")
    # http.server reads headers as Latin-1, which gives the bytes back unchanged.
    offered = [credentials.strip().encode("latin-1", "replace")]
    if scheme.lower() == "basic":
        try:
            pair = base64.b64decode(offered[0])
        except ValueError:
            return False
        offered = [pair.partition(b":")[2], pair.removesuffix(b":")]
    elif scheme.lower() != "bearer":
        return False
    return any(hmac.compare_digest(each, token.encode()) for each in offered)


def names_this_machine(host_header: str) -> bool:
    """Whether the request asks for localhost or for an address, and not for some site's name.

    A site can point its own name at 127.0.0.1 (DNS rebinding), and its scripts could then read an
    open loopback port through a visitor's browser.
    """
    try:
        name = urlsplit(f"//{host_header}").hostname or "localhost"
        if name != "localhost" and not name.endswith(".localhost"):
            ipaddress.ip_address(name)
    except ValueError:
        return False
    return True
