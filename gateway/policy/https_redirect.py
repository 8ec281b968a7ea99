"""The step for `https_redirect`."""

import re
from typing import NamedTuple
from urllib.parse import quote_from_bytes

from gateway.http.client import Client
from gateway.http.request import RequestHead, bad_request
from gateway.policy.routes import Routes
from gateway.refusal import LocalReply

_is_challenge = re.compile(rb"/\.well-known/acme-challenge/[A-Za-z0-9_-]+").fullmatch  # RFC 8555 §8.3
_VISIBLE = bytes(range(33, 127))


class HttpsRedirect(NamedTuple):
    port: int
    routes: Routes
    is_open: bool

    def answer(self, head: RequestHead, client: Client) -> None:
        if client.is_secure(head) or self._is_public_challenge(head):
            return
        if not head.host:
            raise bad_request("Use HTTPS.")
        origin = head.host if self.port == 443 else b"%b:%d" % (head.host, self.port)
        target = quote_from_bytes(head.target, _VISIBLE).encode()
        raise LocalReply(308, b"Location: https://%b%b\r\n" % (origin, target))  # 308 keeps the method and body.

    def _is_public_challenge(self, head: RequestHead) -> bool:
        """Whoever answers it is proving a name for which there may be no certificate yet."""
        is_asked = head.method in (b"GET", b"HEAD") and _is_challenge(head.path)
        return bool(is_asked) and (self.is_open or self.routes.match(head.method, head.path).public)
