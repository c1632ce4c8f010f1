"""Certificates for brokers on loopback."""

import subprocess

from tests.support.programs import need


def self_signed(folder, name):
    need("openssl")
    command = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2"
    names = f"-subj /CN={name} -addext subjectAltName=IP:127.0.0.1"
    files = f"-keyout {name}.key -out {name}.pem"
    subprocess.run(
        f"{command} {names} {files}".split(), cwd=folder, check=True, capture_output=True
    )
