"""Where a reply names the backend's own view of itself, put the client's: with the prefix, and at the public host."""

import re
from collections.abc import Iterable

from gateway.http import fields, origins
from gateway.http.request import RequestHead
from gateway.http.response import ResponseHead
from gateway.refusal import LocalReply

_FIELD = re.compile(rb"(location|content-location|refresh|set-cookie):[ \t]*", re.IGNORECASE)
_URL = re.compile(rb"(?:((?:https?:)?//([^/?#]*))|(?=/(?!\\)))(.*)", re.IGNORECASE | re.DOTALL)
_REFRESH = re.compile(rb"""[\d.]*\s*[;,]\s*(?:url\s*=\s*)?['"]?""", re.IGNORECASE)


class ReplyUrls:
    def __init__(self, prefix: bytes, authorities: Iterable[bytes]) -> None:
        """`authorities` are those by which the backend knows itself."""
        self._prefix = prefix
        self._backends = frozenset(map(_without_usual_port, authorities))
        self._backend_hosts = frozenset(origins.split(one)[0] for one in self._backends)

    def edit_reply(self, head: RequestHead, reply: ResponseHead) -> None:
        for at, line in enumerate(reply.lines):
            if field := _FIELD.match(line):
                name, start = field[1].lower(), field.end()
                if name == b"set-cookie":
                    reply.lines[at] = line[:start] + self._cookie(line[start:], head)
                elif name != b"refresh":
                    reply.lines[at] = line[:start] + self._url(line[start:], head)
                elif delay := _REFRESH.match(line, start):
                    reply.lines[at] = line[: delay.end()] + self._url(line[delay.end() :], head)

    def edit_local_reply(self, head: RequestHead, reply: LocalReply) -> None: ...

    def _url(self, url: bytes, head: RequestHead) -> bytes:
        if (match := _URL.fullmatch(url)) is None:
            return url
        origin, authority, path = match[1] or b"", _without_usual_port(match[2] or b""), match[3]
        if origin and authority != _without_usual_port(head.authority):
            if authority not in self._backends or path[1:2] in (b"/", b"\\"):  # Alone, such a path would name a host.
                return url
            origin = b""
        return origin + self._prefixed(path if path.startswith(b"/") else b"/" + path, head)

    def _cookie(self, cookie: bytes, head: RequestHead) -> bytes:
        pair, *attributes = cookie.split(b";")
        if pair.lower().startswith(b"__host-"):  # A browser takes it only with Path=/ and no Domain.
            return cookie
        kept, has_path = [pair], False
        for attribute in attributes:
            name, _, value = (part.strip() for part in attribute.partition(b"="))
            if name.lower() == b"path" and (has_path := value.startswith(b"/")):
                attribute = b" %b=%b" % (name, self._prefix or value if value == b"/" else self._prefixed(value, head))
            elif name.lower() == b"domain" and self._is_only_the_backends(value.lower().lstrip(b"."), head):
                continue
            kept.append(attribute)
        if not has_path and head.path == self._prefix:  # RFC 6265 §5.1.4: its path would be the folder above.
            kept.append(b" Path=" + self._prefix)
        return b";".join(kept)

    def _is_only_the_backends(self, domain: bytes, head: RequestHead) -> bool:
        return domain in self._backend_hosts and not (b"." + head.host).endswith(b"." + domain)

    def _prefixed(self, path: bytes, head: RequestHead) -> bytes:
        """A backend that heeds X-Forwarded-Prefix has added it already, after that of any proxy before us."""
        for outer in (b"", *fields.values(head.forwarding or [], b"x-forwarded-prefix")):
            start = outer.rstrip(b"/") + self._prefix
            if path.startswith(start) and path[len(start) :][:1] in (b"", b"/", b"?", b"#"):
                return path
        return self._prefix + path


def _without_usual_port(authority: bytes) -> bytes:
    host, port = origins.split(authority)
    return host if port in (None, 80, 443) else b"%b:%d" % (host, port)
