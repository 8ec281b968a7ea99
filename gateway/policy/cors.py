"""Which web pages may call a host and read its replies (the Fetch standard's CORS protocol)."""

import re
from collections.abc import Sequence

from gateway.config import schema
from gateway.http import fields, origins
from gateway.http.client import Client
from gateway.http.request import RequestHead
from gateway.http.response import ResponseHead
from gateway.refusal import LocalReply, Refusal

_OURS = ("WWW-Authenticate", "Retry-After", "RateLimit", "RateLimit-Policy", "X-Request-Id")
_NAMES = re.compile(rb"[!#$%&'*+.^_`|~0-9A-Za-z, \t-]*")
_VARY = b"Vary: Origin\r\n"


def _listed(names: Sequence[str]) -> frozenset[bytes]:
    """Empty where any will do."""
    return frozenset(() if "*" in names else map(str.encode, names))


class Cors:
    def __init__(self, settings: schema.Cors) -> None:
        self.origins = frozenset(origin.encode() for origin in settings.origins if origin != "*")
        self._is_open = "*" in settings.origins
        self._methods = _listed(settings.methods)
        self._headers = _listed([name.lower() for name in settings.headers])
        self._max_age = int(settings.max_age)
        self._fields = f"Access-Control-Expose-Headers: {', '.join(_OURS + settings.expose)}\r\n".encode() + _VARY
        if settings.credentials:
            self._fields += b"Access-Control-Allow-Credentials: true\r\n"

    def fields(self, head: RequestHead) -> bytes:
        """For whatever reply this request gets."""
        sent = fields.values(head.lines, b"origin")
        if len(sent) == 1 and (self._is_open or origins.canonical(sent[0]) in self.origins):
            return b"Access-Control-Allow-Origin: %b\r\n%b" % (b"*" if self._is_open else sent[0], self._fields)
        return _VARY

    def answer_preflight(self, head: RequestHead, client: Client) -> None:
        """Raises LocalReply if the request is one."""
        asked = fields.values(head.lines, b"access-control-request-method") if head.method == b"OPTIONS" else None
        if not asked or not fields.values(head.lines, b"origin"):
            return
        method, names = asked[0], b", ".join(fields.values(head.lines, b"access-control-request-headers"))
        if self.fields(head) is _VARY:
            raise Refusal("forbidden", "Pages of this origin may not call this host; the operator sets cors.origins.")
        is_allowed = not self._methods or method in self._methods
        if self._headers and names:
            is_allowed &= self._headers.issuperset(fields.options(names))
        if not (is_allowed and _NAMES.fullmatch(method + names)):
            raise Refusal("forbidden", "Pages may not use this method or these headers here.")
        granted = b"Access-Control-Allow-Methods: %b\r\nAccess-Control-Max-Age: %d\r\n" % (method, self._max_age)
        granted += b"Vary: Access-Control-Request-Method, Access-Control-Request-Headers\r\n"
        raise LocalReply(204, granted + (b"Access-Control-Allow-Headers: %b\r\n" % names if names else b""))

    def edit_reply(self, head: RequestHead, reply: ResponseHead) -> None:
        """The backend's own Access-Control-Allow-* fields are dropped, because a browser refuses duplicates."""
        kept = [line for line in reply.lines if line[:21].lower() != b"access-control-allow-"]
        reply.lines = kept + self.fields(head).splitlines()

    def edit_local_reply(self, head: RequestHead, reply: LocalReply) -> None:
        if not reply.fields.startswith(b"Access-Control-Allow-Origin:"):  # Any page may read resource metadata.
            reply.fields += self.fields(head)
