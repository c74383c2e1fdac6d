"""A throwaway certificate authority, and a certificate from it for this machine."""

import ssl
from pathlib import Path
from typing import Self

import trustme


class Certificates:
    """`ca`, `cert` and `key` are PEM files in `folder`. With `beside`, the authority is that one's."""

    def __init__(
        self, folder: Path, names: tuple[str, ...] = ("localhost", "127.0.0.1", "::1"), beside: Self | None = None
    ):
        folder.mkdir(exist_ok=True)
        self.ca, self.cert, self.key = folder / "ca.pem", folder / "cert.pem", folder / "key.pem"
        self._authority = authority = beside._authority if beside else trustme.CA()
        leaf = authority.issue_cert(*names)
        authority.cert_pem.write_to_path(self.ca)
        leaf.cert_chain_pems[0].write_to_path(self.cert)
        leaf.private_key_pem.write_to_path(self.key)

    @property
    def setting(self) -> str:
        """The line of configuration that serves this certificate."""
        return f'tls = {{ cert = "{self.cert}", key = "{self.key}" }}\n'

    def client_context(self, *alpn: str) -> ssl.SSLContext:
        context = ssl.create_default_context(cafile=self.ca)
        if alpn:
            context.set_alpn_protocols(alpn)
        return context

    def server_context(self) -> ssl.SSLContext:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(self.cert, self.key)
        return context
