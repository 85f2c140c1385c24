"""Certificates made with the `openssl` command, in the ways that servers' manuals teach."""

import subprocess
from types import SimpleNamespace

from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import rsa

RSA = ("-newkey", "rsa:2048")
ECDSA = ("-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-384")
P521 = ("-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-521")


class Workshop:
    """Each method returns the paths of a `cert` and its `key`."""

    def __init__(self, folder):
        self.folder = folder
        self.ca = self.self_signed("ca", "Test CA")

    def openssl(self, *args):
        subprocess.run(["openssl", *args], cwd=self.folder, check=True, capture_output=True)

    def _paths(self, name):
        return SimpleNamespace(cert=str(self.folder / f"{name}.crt"), key=str(self.folder / f"{name}.key"))

    def _request(self, name, common_name, *options):
        self.openssl(
            "req", "-new", "-nodes", "-keyout", f"{name}.key", "-subj", f"/CN={common_name}", *options
        )

    def self_signed(self, name, common_name="127.0.0.1", extensions=()):
        """PostgreSQL's simplest recipe. It gives CA:TRUE, and no subjectAltName."""
        added = [word for extension in extensions for word in ("-addext", extension)]
        self._request(name, common_name, *RSA, "-x509", "-text", "-days", "30", "-out", f"{name}.crt", *added)
        return self._paths(name)

    def issued(self, name, common_name="127.0.0.1", extensions=(), key_type=RSA, days=30):
        """Mosquitto's recipe, and PostgreSQL's with a CA. With no extensions, it gives X.509 version 1."""
        self._request(name, common_name, *key_type, "-out", f"{name}.csr")
        options = ["-CA", "ca.crt", "-CAkey", "ca.key", "-CAcreateserial", "-days", str(days)]
        if extensions:
            (self.folder / f"{name}.ext").write_text("\n".join(extensions))
            options += ["-extfile", f"{name}.ext"]
        self.openssl("x509", "-req", "-in", f"{name}.csr", "-out", f"{name}.crt", *options)
        return self._paths(name)

    def impostor(self, name, of):
        """Another's RSA certificate, with a key that claims to belong to it and makes wrong signatures."""
        with open(of.key, "rb") as file:
            real = serialization.load_pem_private_key(file.read(), None).private_numbers()
        wrong_exponents = (real.d + 2, real.dmp1 + 2, real.dmq1 + 2)
        forged = rsa.RSAPrivateNumbers(real.p, real.q, *wrong_exponents, real.iqmp, real.public_numbers)
        (self.folder / f"{name}.key").write_bytes(
            forged.private_key(unsafe_skip_rsa_key_validation=True).private_bytes(
                serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
            )
        )
        return SimpleNamespace(cert=of.cert, key=self._paths(name).key)


def is_version_1(pair):
    """From 3.2 on, OpenSSL makes version 3 by the same recipe."""
    with open(pair.cert, "rb") as file:
        return x509.load_pem_x509_certificate(file.read()).version == x509.Version.v1
