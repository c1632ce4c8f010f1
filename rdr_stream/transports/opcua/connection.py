"""One session with an OPC UA server. Every failure is a BusError that gives the remedy.

A lost session is never resumed: its owner makes a new one, which is the same code as a start.
"""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from urllib.parse import urlsplit

from asyncua import Client, ua
from asyncua.crypto import security_policies

from rdr_stream.transports.base import BusError
from rdr_stream.transports.opcua.settings import OpcUaSettings, Policy
from rdr_stream.transports.opcua.trust import Pki, Untrusted

PATIENCE = 10.0
"""Seconds for which the server may leave a request unanswered."""

_SESSION_SECONDS = 60
"""A controller has room for few sessions, so one that we lose should soon be forgotten."""
_GOODBYE = 2.0
_DISCOVERY = "/discovery"
_POLICIES: dict[Policy, type[security_policies.SecurityPolicy]] = {
    "Aes256_Sha256_RsaPss": security_policies.SecurityPolicyAes256Sha256RsaPss,
    "Aes128_Sha256_RsaOaep": security_policies.SecurityPolicyAes128Sha256RsaOaep,
    "Basic256Sha256": security_policies.SecurityPolicyBasic256Sha256,
}
_ABOUT_THE_USER = ("BadUserAccessDenied", "BadIdentityTokenInvalid", "BadIdentityTokenRejected")


class Problem(Exception):
    """Raised inside `connected`, which puts the server's address before the message."""


@asynccontextmanager
async def connected(settings: OpcUaSettings, url: str) -> AsyncIterator[Client]:
    url = url.removesuffix(_DISCOVERY)
    client = Client(url, timeout=PATIENCE, watchdog_intervall=PATIENCE)
    client.name = client.description = "rdr-stream"
    client.application_uri = client.product_uri = "urn:rdr-stream"
    client.session_timeout = _SESSION_SECONDS * 1000
    try:
        await _open(client, settings, url)
        try:
            yield client
        finally:
            with suppress(Exception):
                await asyncio.wait_for(client.disconnect(), _GOODBYE)
    except (Problem, OSError, ua.UaError) as error:
        raise BusError(f"OPC UA server {url}: {_cause(error)}.") from None
    finally:
        client.disconnect_socket()


async def _open(client: Client, settings: OpcUaSettings, url: str) -> None:
    endpoint = _choose(await _endpoints(url), settings)
    ours = None
    if settings.security_mode != "None":
        pki = Pki(settings)
        try:
            own = pki.own()
            theirs = pki.check(endpoint.ServerCertificate or b"", urlsplit(url).hostname)
        except Untrusted as error:
            raise Problem(f"its certificate {error}") from None
        except ValueError as error:
            raise Problem(str(error)) from None
        client.application_uri, ours = own.uri, own.path
        policy = next(p for p in _POLICIES.values() if endpoint.SecurityPolicyUri == p.URI)
        await client.set_security(
            policy, own.certificate, own.key, None, theirs, endpoint.SecurityMode
        )
    if settings.username:
        client.set_user(settings.username)
        client.set_password(settings.password.get_secret_value() if settings.password else "")
    try:
        await client.connect()
    except (OSError, ua.UaError) as error:
        cause = _cause(error)
        if any(name in cause for name in _ABOUT_THE_USER):
            remedy = "Check" if settings.username else "Set"
            raise Problem(f"it refused the user: {cause}. {remedy} username and password") from None
        # Some servers only hang up on a certificate that they do not know.
        if ours and ("Security" in cause or "Certificate" in cause or isinstance(error, OSError)):
            raise Problem(
                f"it refused the secure channel: {cause}. Have it trust our certificate, {ours}"
            ) from None
        raise


async def _endpoints(url: str) -> list[ua.EndpointDescription]:
    """A secured server built on Milo, such as Ignition, lists them at an address of its own."""
    cause = ""
    for address in (url, url.rstrip("/") + _DISCOVERY):
        try:
            listed = await Client(address, timeout=PATIENCE).connect_and_get_server_endpoints()
        except (OSError, ua.UaError) as error:
            cause = cause or _cause(error)
            if isinstance(error, TimeoutError | ConnectionRefusedError):
                break
        else:
            return [each for each in listed if not str(each.EndpointUrl).endswith(_DISCOVERY)]
    raise Problem(f"cannot connect: {cause}. Check url")


def _choose(
    endpoints: list[ua.EndpointDescription], settings: OpcUaSettings
) -> ua.EndpointDescription:
    """Never fall back to less than was asked for: the list itself comes unsigned."""
    offered = {
        (each.SecurityMode.name.rstrip("_"), str(each.SecurityPolicyUri).rpartition("#")[2]): each
        for each in endpoints
    }
    policies = [settings.security_policy] if settings.security_policy else list(_POLICIES)
    for policy in ["None"] if settings.security_mode == "None" else policies:
        if endpoint := offered.get((settings.security_mode, policy)):
            return endpoint
    listed = ", ".join(
        mode if mode == policy else f"{mode} with {policy}" for mode, policy in offered
    )
    raise Problem(
        f'it has no endpoint for security_mode = "{settings.security_mode}"'
        + (f" with {settings.security_policy}" if settings.security_policy else "")
        + f". It offers {listed or 'none':.400}; set security_mode and security_policy to match"
    )


def _cause(error: Exception) -> str:
    if isinstance(error, ua.UaStatusCodeError):
        return ua.StatusCode(error.code).name
    if isinstance(error, TimeoutError):
        return f"no answer in {PATIENCE:.0f} s"
    return str(error).rstrip(".") or type(error).__name__
