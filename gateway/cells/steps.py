"""The optional parts of a request's life. A cell or an edge is built with those that its settings ask for."""

from collections.abc import Callable
from functools import partial
from typing import Protocol

from gateway.auth.resource import Resources
from gateway.http.client import Client, Network
from gateway.http.request import RequestHead
from gateway.http.response import ResponseHead
from gateway.policy.allow_from import check_network
from gateway.policy.cors import Cors
from gateway.policy.https_redirect import HttpsRedirect
from gateway.refusal import LocalReply

Step = Callable[[RequestHead, Client], None]  # Runs before a route is matched, and may raise LocalReply.


class Filter(Protocol):
    """Changes what an exchange sends to its client."""

    def edit_reply(self, head: RequestHead, reply: ResponseHead) -> None: ...
    def edit_local_reply(self, head: RequestHead, reply: LocalReply) -> None: ...


def build_steps(
    allow_from: tuple[Network, ...] | None,
    redirect: HttpsRedirect | None = None,
    resources: Resources | None = None,
    cors: Cors | None = None,
) -> tuple[Step, ...]:
    """In the order in which they run."""
    steps: list[Step | None] = [
        partial(check_network, allow_from) if allow_from is not None else None,
        redirect.answer if redirect else None,
        resources.serve_metadata if resources else None,
        cors.answer_preflight if cors else None,
    ]
    return tuple(filter(None, steps))
