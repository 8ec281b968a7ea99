"""The page that a person sees in place of a refusal's JSON."""

from html import escape

FIELDS = (
    b"Content-Type: text/html; charset=utf-8\r\nX-Content-Type-Options: nosniff\r\n"
    b"Content-Security-Policy: default-src 'none'; style-src 'unsafe-inline'\r\n"
)
_PAGE = """\
<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="color-scheme" content="light dark">
<title>{status} {title}</title>
<body style="font: 1rem/1.5 system-ui, sans-serif; max-width: 36rem; margin: 4rem auto; padding: 0 1rem">
<h1>{status} {title}</h1>
<p>{detail}</p>
<p><small>Reason: <code>{reason}</code><br>Request id: <code>{request_id}</code></small></p>
</body>
</html>
"""


def page_of(problem: dict[str, object]) -> bytes:
    return _PAGE.format_map({name: escape(str(value)) for name, value in problem.items()}).encode(errors="replace")
