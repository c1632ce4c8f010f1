"""Our own certificate, and those that we trust: a folder with own/, trusted/ and rejected/."""

import os
import socket
import warnings
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

if TYPE_CHECKING:  # The settings check their certificate with this module.
    from rdr_stream.transports.opcua.settings import Identity

_DER = serialization.Encoding.DER
_LIFETIME = timedelta(days=3650)
_MOST_REJECTED = 100


class Untrusted(Exception):
    """The message goes on from "its certificate", and gives the remedy."""


class Own(NamedTuple):
    certificate: bytes
    key: bytes
    """Both in DER."""
    uri: str
    path: Path


class Pki:
    """The files are read anew each time, so a certificate counts as soon as it is put there."""

    def __init__(self, settings: "Identity") -> None:
        self._settings = settings
        self._trusted, self._rejected = settings.pki / "trusted", settings.pki / "rejected"

    def own(self) -> Own:
        """Return our certificate, which is made at the first need. Raises ValueError."""
        settings = self._settings
        cert_file = settings.cert_file or settings.pki / "own" / "rdr-stream.der"
        key_file = settings.key_file or cert_file.with_suffix(".key")
        password = settings.key_password and settings.key_password.get_secret_value().encode()
        try:
            if not settings.cert_file and not cert_file.exists():
                _make_certificate(cert_file, key_file)
                self._trusted.mkdir(exist_ok=True)
            certificate, stored = _load(cert_file.read_bytes())[0], key_file.read_bytes()
            if b"-----BEGIN" in stored:
                key = serialization.load_pem_private_key(stored, password or None)
            else:
                key = serialization.load_der_private_key(stored, password or None)
        except OSError as error:
            raise ValueError(f"cannot use {error.filename}: {error.strerror}") from None
        except (ValueError, TypeError, UnsupportedAlgorithm):
            raise ValueError(
                f"cannot load {cert_file} with its key. Check cert_file, key_file and key_password"
            ) from None
        uris = _names(certificate, x509.UniformResourceIdentifier)
        if not isinstance(key, rsa.RSAPrivateKey) or not uris:
            raise ValueError(f"{cert_file} needs an RSA key, and a URI as an alternative name")
        if key.public_key() != certificate.public_key():
            raise ValueError(f"{key_file} is not the key of {cert_file}")
        return Own(certificate.public_bytes(_DER), _key_bytes(key, _DER), uris[0], cert_file)

    def check(self, chain: bytes, host: str | None = None) -> bytes:
        """Return the first certificate of a chain, or raise Untrusted.

        It must lie in trusted/, or be signed by an authority there and then name the `host`.
        """
        der = chain[: 4 + int.from_bytes(chain[2:4])]
        try:
            offered = x509.load_der_x509_certificate(der)
        except ValueError:
            raise Untrusted("is missing or cannot be read") from None
        if not _is_current(offered):
            raise Untrusted(
                f"holds from {offered.not_valid_before_utc:%Y-%m-%d %H:%M} to "
                f"{offered.not_valid_after_utc:%Y-%m-%d %H:%M} UTC. Renew it, or set the clocks"
            )
        trusted = list(self._read_trusted())
        if offered in trusted:
            return der
        cause = "is not trusted"
        if any(_has_issued(authority, offered) for authority in trusted):
            hosts = _names(offered, x509.DNSName) + _names(offered, x509.IPAddress)
            if host is None or host.lower() in map(str.lower, hosts):
                return der
            cause = f"is signed by a trusted authority, but not for the host {host}"
        thumbprint = offered.fingerprint(hashes.SHA1()).hex().upper()
        raise Untrusted(
            f"{cause}: {_common_name(offered)!r:.200}, thumbprint {thumbprint}. "
            f"If that is the right one, {self._reject(der, thumbprint)} {self._trusted}{os.sep}"
        )

    def _read_trusted(self) -> Iterator[x509.Certificate]:
        for path in sorted(self._trusted.rglob("*")):
            with suppress(
                OSError, ValueError
            ):  # Such as a folder, a list of revocations or a note.
                yield from _load(path.read_bytes())

    def _reject(self, der: bytes, thumbprint: str) -> str:
        """Keep the certificate for the user, and return how to put it in its place."""
        path = self._rejected / f"{thumbprint}.der"
        with suppress(OSError):
            self._trusted.mkdir(parents=True, exist_ok=True)
            self._rejected.mkdir(exist_ok=True)
            if path.exists() or len(os.listdir(self._rejected)) < _MOST_REJECTED:
                path.write_bytes(der)
                return f"move {path} to"
        return "put a copy of it in"


def _load(stored: bytes) -> list[x509.Certificate]:
    if b"-----BEGIN" in stored:
        return x509.load_pem_x509_certificates(stored)
    return [x509.load_der_x509_certificate(stored)]


def _common_name(certificate: x509.Certificate) -> str:
    with warnings.catch_warnings(action="ignore"):  # Many devices leave the country empty.
        names = certificate.subject.get_attributes_for_oid(NameOID.COMMON_NAME)
    return ", ".join(str(name.value) for name in names)


def _is_current(certificate: x509.Certificate) -> bool:
    return certificate.not_valid_before_utc <= datetime.now(UTC) <= certificate.not_valid_after_utc


def _has_issued(authority: x509.Certificate, certificate: x509.Certificate) -> bool:
    try:
        certificate.verify_directly_issued_by(authority)
        limits = authority.extensions.get_extension_for_class(x509.BasicConstraints).value
    except (ValueError, TypeError, InvalidSignature, x509.ExtensionNotFound):
        return False
    return limits.ca and _is_current(authority)


def _names(certificate: x509.Certificate, kind: type[x509.GeneralName]) -> list[str]:
    try:
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except (ValueError, x509.ExtensionNotFound):
        return []
    return [str(name.value) for name in names if isinstance(name, kind)]


def _key_bytes(key: rsa.RSAPrivateKey, encoding: serialization.Encoding) -> bytes:
    return key.private_bytes(
        encoding, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )


def _make_certificate(cert_file: Path, key_file: Path) -> None:
    """Write a self-signed application instance certificate (OPC 10000-6, 6.2.2)."""
    host = socket.gethostname().encode("ascii", "ignore").decode() or "localhost"
    key, now = rsa.generate_private_key(65537, 2048), datetime.now(UTC)
    name = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, f"rdr-stream@{host}"[:64])])
    others = [x509.UniformResourceIdentifier(f"urn:{host}:rdr-stream"), x509.DNSName(host)]
    usage = x509.KeyUsage(
        digital_signature=True,
        content_commitment=True,
        key_encipherment=True,
        data_encipherment=True,
        key_agreement=False,
        key_cert_sign=True,
        crl_sign=False,
        encipher_only=False,
        decipher_only=False,
    )
    roles = [ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH]
    certificate = (
        x509.CertificateBuilder()
        .subject_name(name)
        .issuer_name(name)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        # A controller's clock is often behind.
        .not_valid_before(now - timedelta(days=2))
        .not_valid_after(now + _LIFETIME)
        .add_extension(x509.SubjectAlternativeName(others), critical=False)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.ExtendedKeyUsage(roles), critical=False)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
        .add_extension(
            x509.AuthorityKeyIdentifier.from_issuer_public_key(key.public_key()), critical=False
        )
        .sign(key, hashes.SHA256())
    )
    cert_file.parent.mkdir(parents=True, exist_ok=True)
    with open(os.open(key_file, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "wb") as file:
        file.write(_key_bytes(key, serialization.Encoding.PEM))
    cert_file.write_bytes(certificate.public_bytes(_DER))
