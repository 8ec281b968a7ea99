"""The files and secrets that cells are built from: read once, remembered, and known to have changed."""

import errno
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, TypeVar

from gateway.config import secrets
from gateway.errors import UserError
from gateway.files import read_text

T = TypeVar("T")
Parse = Callable[[str, str], T]  # From a text and its name. It is a module's own function, so that it can be pickled.
Material = dict[tuple[Parse[Any], str], Any]
Signature = tuple[int, ...] | None

_UNREAD = (-1,)  # No file has this signature.
_PASSING = (errno.EIO, errno.ESTALE, errno.ENOMEM, errno.ENOTCONN)  # As on a network volume.


def signature(path: str) -> Signature:
    """Changes whenever the file does, or the link to it. None for a file that is not there."""
    try:
        facts = os.stat(path)
    except FileNotFoundError:
        return None
    except (OSError, ValueError):
        return ()
    return facts.st_ino, facts.st_size, facts.st_mtime_ns, facts.st_ctime_ns


def _lacks_descriptors() -> bool:
    try:
        os.close(os.open(os.devnull, os.O_RDONLY))
    except OSError as error:
        return error.errno in (errno.EMFILE, errno.ENFILE)
    return False


class Reader:
    """Shared by every cell. It keeps what was parsed and never the text, so of a token it keeps the hash."""

    def __init__(self) -> None:
        self.signatures: dict[str, Signature] = {}  # Of every file, from just before it was read.
        self._parsed: dict[str, dict[Parse[Any], Any]] = {}

    def note(self, path: str) -> None:
        """With no descriptor free, the read that follows will fail, so the file must go on looking changed."""
        found = signature(path)
        self.signatures[path] = _UNREAD if found and _lacks_descriptors() else found

    def load(self, reference: str, parse: Parse[T]) -> T:
        """Raises UserError."""
        results = self._parsed.setdefault(reference, {})
        if parse not in results:
            try:
                if reference.startswith("file:"):
                    if not results:
                        self.note(reference[5:])
                    results[parse] = parse(read_text(reference[5:]), reference[5:])
                else:
                    results[parse] = parse(secrets.resolve(reference), reference)
            except UserError as error:
                results[parse] = UserError(str(error))
                if getattr(error.__context__, "errno", 0) in _PASSING:
                    self.signatures[reference[5:]] = _UNREAD
        if isinstance(result := results[parse], UserError):
            raise UserError(str(result))
        return result  # type: ignore[no-any-return]

    def forget(self, references: Iterable[str]) -> None:
        for reference in references:
            self._parsed.pop(reference, None)
            self.signatures.pop(reference.removeprefix("file:"), None)


@dataclass(slots=True)
class Inputs:
    """What one cell reads. With no reader it replays `material`, which is how a worker builds the very same cell."""

    reader: Reader | None
    supplied: Mapping[str, str] = field(default_factory=dict)  # Files that came in a bundle, by path.
    forbidden: set[str] = field(default_factory=set)
    material: Material = field(default_factory=dict)
    references: set[str] = field(default_factory=set)  # Even those that could not be read.

    def secret(self, reference: str, parse: Parse[T]) -> T:
        """Raises UserError."""
        if (parse, reference) not in self.material:
            if reference in self.forbidden or self.reader is None:
                raise ForbiddenReference
            if (text := self.supplied.get(reference.removeprefix("file:"))) is not None:
                self.material[parse, reference] = parse(text, os.path.basename(reference))
            else:
                self.references.add(reference)
                self.material[parse, reference] = self.reader.load(reference, parse)
        return self.material[parse, reference]  # type: ignore[no-any-return]

    def file(self, path: str, parse: Parse[T]) -> T:
        return self.secret(_file_reference(path), parse)


@lru_cache(maxsize=256)
def _file_reference(path: str) -> str:
    """One string for all the cells that read the file."""
    return f"file:{path}"


class ForbiddenReference(UserError):
    """The reference is not this cell's to read, which has been reported already."""
