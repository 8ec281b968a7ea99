"""What an exchange needs of the two sides of a request, whichever version of HTTP they speak.

Bodies pass as plain content, and `is_last` marks the end of a message. A reply's trailers are passed just before the
call that ends it, which for a short reply is the one with its head. A request's trailers are dropped.
"""

from abc import ABC, abstractmethod
from enum import Enum

from gateway.http.request import RequestHead
from gateway.http.response import ResponseHead
from gateway.refusal import LocalReply


class BodySource(ABC):
    """A paused source delivers no more of the body, and keeps what still arrives. Both calls are safe to repeat."""

    @abstractmethod
    def pause(self) -> None: ...

    @abstractmethod
    def resume(self) -> None: ...


class DownstreamStream(BodySource):
    """One request from a client. It reports to the `Exchange` that it made."""

    is_congested: bool  # The client is not taking the reply as fast as it is sent.

    @abstractmethod
    def send_head(self, reply: ResponseHead, ours: bytes, content: bytes, is_last: bool) -> None:
        """`ours` is whole header lines, to follow the reply's own."""

    @abstractmethod
    def send_body(self, content: bytes, is_last: bool) -> None: ...

    @abstractmethod
    def send_trailers(self, trailers: list[bytes]) -> None: ...

    @abstractmethod
    def send_interim_reply(self) -> None: ...

    @abstractmethod
    def progress(self) -> float:
        """Seconds since the client last took some of what was sent, as far as that can be seen."""

    @abstractmethod
    def send_local_reply(self, reply: LocalReply, request_id: bytes) -> None: ...

    @abstractmethod
    def abort(self, cause: LocalReply | None = None) -> None:
        """Cut the reply so that it cannot look whole."""

    @abstractmethod
    def end(self, now: float) -> None:
        """The exchange is over, and must hear no more."""


class Retry(Enum):
    """Whether a request whose stream failed may be sent again."""

    UNSAFE = 0
    IF_IDEMPOTENT = 1  # A pooled connection closed with no answer, so the backend may or may not have acted.
    SAFE = 2  # None of the request reached the backend.
    MOVED = 3  # The same, because the backend is replacing a connection that has served others. That is no fault.


class UpstreamListener(ABC):
    """Whoever sent a request to a backend: an exchange, or a health check."""

    @abstractmethod
    def on_interim_reply(self) -> None:
        """The backend says that it is at work."""

    @abstractmethod
    def on_reply_head(self, reply: ResponseHead, content: bytes, is_last: bool) -> None: ...

    @abstractmethod
    def on_reply_body(self, content: bytes, is_last: bool) -> None: ...

    @abstractmethod
    def on_reply_trailers(self, trailers: list[bytes]) -> None: ...

    @abstractmethod
    def on_upstream_failed(self, cause: str, retry: Retry, reset: int = -1) -> None:
        """`reset` is the HTTP/2 error with which the backend ended the stream, if it did."""

    @abstractmethod
    def on_upstream_congested(self) -> None: ...

    @abstractmethod
    def on_upstream_drained(self) -> None:
        """It can take more of the request's body. It says so after a head that was not the last of its request, too."""


class UpstreamStream(BodySource):
    """One request to a backend."""

    listener: UpstreamListener | None  # Set before the head is sent.
    origin: str  # For the operator's log.
    is_congested: bool  # The backend is not taking the body as fast as it is sent.
    # Of one that is a whole connection, and so is pooled.
    idle_since: float
    address: object
    generation: int  # Of its backend's addresses, when it was dialled.

    @abstractmethod
    def progress(self) -> float:
        """Seconds since the backend last took some of what was sent, as far as that can be seen."""

    @abstractmethod
    def send_head(
        self, head: RequestHead, target: bytes, lines: list[bytes], ours: bytes, content: bytes, is_last: bool
    ) -> None:
        """`target` and `lines` stand in for the head's own, and `ours` is whole header lines to follow them."""

    @abstractmethod
    def send_body(self, content: bytes, is_last: bool) -> None: ...

    @abstractmethod
    def end(self, is_whole: bool, now: float) -> None:
        """The listener must hear no more. Unless both messages were whole, the backend's request is cancelled."""

    @abstractmethod
    def close(self) -> None:
        """Close a connection that is idle, or a shared one once it is."""

    @abstractmethod
    def certificate(self) -> object:
        """The backend's, as the ssl module describes it, or None."""


class SharedConnection(ABC):
    """One that carries many of a cell's requests at once."""

    address: object
    generation: int

    @abstractmethod
    def open_stream(self) -> UpstreamStream | None:
        """None if it carries as many as the backend allows."""

    @abstractmethod
    def is_idle_since(self, before: float) -> bool: ...

    @abstractmethod
    def is_silent(self) -> bool:
        """The backend's machine has stopped acknowledging it."""

    @abstractmethod
    def retire(self) -> None:
        """Take no more requests, and close after the last."""
