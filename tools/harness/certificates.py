"""A throwaway certificate authority."""

from dataclasses import dataclass
from pathlib import Path

from harness.lab import Lab

NEW_CERTIFICATE = ("openssl", "req", "-x509", "-days", 2, "-nodes", "-newkey", "rsa:2048")


@dataclass(frozen=True)
class Credentials:
    certificate: Path
    key: Path
    ca: Path

    def as_toml(self) -> str:
        return f'[tls]\ncertificate = "{self.certificate}"\nkey = "{self.key}"\nca = "{self.ca}"\n'

    def as_options(self) -> list[object]:
        """For `diagate bench` and `diagate hss`."""
        return ["--certificate", self.certificate, "--key", self.key, "--ca", self.ca]


def issue(lab: Lab, host: str) -> Credentials:
    """Good for either end of a connection. All of one lab's certificates have the same issuer."""
    stem = host.replace("*", "any")
    issued = Credentials(lab.folder / f"{stem}.pem", lab.folder / f"{stem}.key", lab.folder / "ca.pem")
    if not issued.ca.exists():
        lab.run(*NEW_CERTIFICATE, "-subj", "/CN=Test CA", "-keyout", "ca.key", "-out", issued.ca)
    lab.run(
        *(*NEW_CERTIFICATE, "-subj", f"/CN={host}", "-keyout", issued.key, "-out", issued.certificate),
        *("-CA", issued.ca, "-CAkey", "ca.key", "-addext", "basicConstraints=critical,CA:FALSE"),
        *("-addext", f"subjectAltName=DNS:{host}", "-addext", "extendedKeyUsage=serverAuth,clientAuth"),
    )
    return issued
