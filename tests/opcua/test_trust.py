"""Which certificates are trusted. They are made by OpenSSL."""

import shutil
import ssl
import subprocess
from datetime import datetime, timedelta

import pytest

from rdr_stream.transports.opcua import trust
from rdr_stream.transports.opcua.settings import Identity
from rdr_stream.transports.opcua.trust import Pki, Untrusted
from tests.support.programs import need


@pytest.fixture
def pki(tmp_path):
    (tmp_path / "trusted").mkdir()
    (tmp_path / "trusted" / "notes.txt").write_text("Ask the control room.")
    return Pki(Identity(pki=tmp_path))


@pytest.fixture
def make(tmp_path):
    def make(name, signer=None, is_authority=False):
        command = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2"
        command += f" -subj /CN={name.rstrip('2')} -keyout {name}.key -out {name}.pem"
        command += f" -addext subjectAltName=DNS:plc -addext basicConstraints=CA:{is_authority}"
        command = command.replace(f"CA:{is_authority}", f"CA:{is_authority}".upper())
        command += f" -CA {signer}.pem -CAkey {signer}.key" if signer else ""
        subprocess.run([need("openssl"), *command.split()], cwd=tmp_path, capture_output=True)
        return ssl.PEM_cert_to_DER_cert((tmp_path / f"{name}.pem").read_text())

    return make


def test_an_authority_vouches_for_the_hosts_that_it_names(pki, make, tmp_path):
    authority = make("site", is_authority=True)
    make("site2", is_authority=True)
    signed, namesake = make("plc", "site"), make("plc2", "site2")
    shutil.copy(tmp_path / "site.pem", tmp_path / "trusted")
    assert pki.check(signed + authority, "PLC") == signed
    with pytest.raises(Untrusted, match="not for the host other"):
        pki.check(signed, "other")
    with pytest.raises(Untrusted, match="is not trusted: 'plc'"):
        pki.check(namesake, "plc")


def test_a_trusted_certificate_vouches_for_itself_and_only_while_it_holds(
    pki, make, tmp_path, monkeypatch
):
    own = make("plc")
    shutil.copy(tmp_path / "plc.pem", tmp_path / "trusted")
    assert pki.check(own, "any name") == own
    with pytest.raises(Untrusted, match="is not trusted"):
        pki.check(make("other", "plc"), "plc")

    class NextWeek(datetime):
        @classmethod
        def now(cls, zone):
            return datetime.now(zone) + timedelta(days=7)

    monkeypatch.setattr(trust, "datetime", NextWeek)
    with pytest.raises(Untrusted, match="Renew it, or set the clocks"):
        pki.check(own, "plc")


def test_our_certificate_is_made_once_with_a_key_that_only_we_can_read(pki, tmp_path):
    own = pki.own()
    key = own.path.with_suffix(".key")
    assert pki.own() == own and key.stat().st_mode & 0o777 == 0o600
    assert Pki(Identity(cert_file=own.path, key_file=key)).own() == own
    other = Pki(Identity(pki=tmp_path / "other")).own()
    with pytest.raises(ValueError, match="is not the key of"):
        Identity(cert_file=other.path, key_file=key)
