"""The backend: nginx, demanding a client certificate and an identity header."""

from pathlib import Path

from loadtest.bench import nginx
from loadtest.bench.credentials import Credentials
from loadtest.bench.job import IDENTITY_HEADER
from loadtest.bench.machine import LOOPBACK

REPLY_BYTES = 128
ECHO_PATH = "/echo"  # Answers with a line each: the identity header, Authorization, and the request's size.
DOWNLOAD_PATH = "/download"
UPLOAD_PATH = "/upload"  # Reads the whole body before it answers.
GRPC_PATH = "/bench.Echo/Unary"
GRPC_MESSAGE = b"\0\0\0\0\x66\x0a\x64" + b"x" * 100  # One string field.
LARGE_BYTES = 16 * 1024 * 1024


def command(folder: Path, port: int, credentials: Credentials) -> list[str]:
    # In a folder that nginx's worker may read, whichever user it runs as.
    for one in (folder.parent, folder):
        one.chmod(0o711)
    with (folder / "download").open("wb") as download:
        download.truncate(LARGE_BYTES)
    identity = "$http_" + IDENTITY_HEADER.lower().replace("-", "_")
    return nginx.command(
        folder,
        f"""server {{
        listen {LOOPBACK}:{port} ssl http2 backlog=4096;
        ssl_protocols TLSv1.2 TLSv1.3;
        ssl_certificate "{credentials.backend_cert}";
        ssl_certificate_key "{credentials.backend_key}";
        ssl_client_certificate "{credentials.proxy_keys.ca}";
        ssl_verify_client on;
        default_type text/plain;
        if ({identity} = "") {{ return 400; }}
        location / {{ return 200 "{"x" * REPLY_BYTES}"; }}
        location = {DOWNLOAD_PATH} {{ root "{folder}"; }}
        location = {UPLOAD_PATH} {{
            client_max_body_size 0;
            client_body_buffer_size {LARGE_BYTES + 1024};
            proxy_pass_request_body off;
            proxy_set_header Content-Length "";
            proxy_pass "http://unix:{folder}/done:/";
        }}
        location = {GRPC_PATH} {{
            default_type application/grpc;
            add_trailer grpc-status 0;
            return 200 "{GRPC_MESSAGE.decode()}";
        }}
        location = {ECHO_PATH} {{ return 200 "{identity}\\n$http_authorization\\n$request_length"; }}
    }}
    server {{ listen "unix:{folder}/done"; return 200 "{"x" * REPLY_BYTES}"; }}""",
    )
