"""The one place that reads the files people write for us, and writes the ones that we make for them."""

import codecs
import errno
import json
import os
import stat
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from gateway.errors import UserError

MAX_FILE_BYTES = 16 * 1024 * 1024  # A main file with 10,000 cells has about 3 MiB.

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: str | Path, limit: int = MAX_FILE_BYTES) -> str:
    """Read a file as its editor saved it: UTF-8, -16 or -32, with any line ending."""
    try:
        # Without O_NONBLOCK, opening a named pipe waits for ever.
        descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
        try:
            facts = os.fstat(descriptor)
            if stat.S_ISDIR(facts.st_mode):
                raise OSError(errno.EISDIR, os.strerror(errno.EISDIR))
            if not stat.S_ISREG(facts.st_mode):
                raise UserError(f"{path} is not a regular file; name a file")
            if facts.st_size > limit:
                raise UserError(f"{path} is larger than {limit:,} bytes; check that it is the right file")
            data = b""
            while more := os.read(descriptor, max(facts.st_size, 4096)):
                data += more
        finally:
            os.close(descriptor)
    except FileNotFoundError:
        raise UserError(f"{path} does not exist; create it or correct the path") from None
    except OSError as error:
        raise UserError(f"{path} cannot be read ({error.strerror}); check the path and its permissions") from None
    except ValueError:
        raise UserError(f"{str(path)!r} is not a possible file name; correct it") from None
    return decode_text(data, str(path))


def encoding_of(start: bytes) -> str:
    encoding = _MARKS.get(start[:4]) or _MARKS.get(start[:2], "utf-8")
    if encoding == "utf-8" and 0 in start[:2]:  # UTF-16 with no mark: our formats all start with ASCII.
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return encoding


def decode_text(data: bytes, name: str) -> str:
    """Decode by the byte-order mark, and end every line with a line feed."""
    encoding = encoding_of(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise UserError(f"{name} is not {encoding.upper()} text at line {line}; save it as UTF-8") from None
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def parse_json(text: str, path: str, remedy: str, objects: Callable[[list[tuple[str, Any]]], Any] = dict) -> Any:
    """The error quotes nothing of the text, which may hold secrets."""
    try:
        try:
            return json.loads(text, object_pairs_hook=objects)
        except ValueError:  # Pasting from a web page brings no-break spaces.
            return json.loads(text.replace("\u00a0", " "), object_pairs_hook=objects)
    except (ValueError, RecursionError) as error:
        raise UserError(f"{path} is not valid JSON ({error}); {remedy}") from None


def write_file(path: Path, data: str | bytes, *, private: bool = False) -> None:
    with replacing(path, private=private) as file:
        file.write(data.encode() if isinstance(data, str) else data)


@contextmanager
def replacing(path: Path, *, private: bool) -> Iterator[BinaryIO]:
    """Replace a file in one step, so that no reader sees half of it. A private file is for its owner alone."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        descriptor, draft = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")
        try:
            with os.fdopen(descriptor, "wb") as file:
                os.fchmod(descriptor, 0o600 if private else 0o644)
                yield file
                file.flush()
                os.fsync(descriptor)
            os.replace(draft, path)
        except BaseException:
            os.unlink(draft)
            raise
    except OSError as error:
        remedy = "make room on its disk" if error.errno == errno.ENOSPC else "check the folder and its permissions"
        raise UserError(f"{path} cannot be written ({error.strerror}); {remedy}") from None
