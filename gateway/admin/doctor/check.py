"""One finding of the onboarding gate."""

import time
from datetime import UTC, datetime
from typing import Literal, NamedTuple

from gateway.cells.report import EXPIRY_WARNING_DAYS

Result = Literal["passed", "failed", "waived", "skipped", "warning"]


class Check(NamedTuple):
    name: str
    subject: str
    result: Result
    detail: str


def check_expiry(subject: str, expires: float) -> Check:
    day = f"{datetime.fromtimestamp(expires, UTC):%Y-%m-%d}"
    if expires - time.time() < EXPIRY_WARNING_DAYS * 86400:
        return Check("expiry", subject, "failed", f"it expires on {day}, within {EXPIRY_WARNING_DAYS} days; renew it")
    return Check("expiry", subject, "passed", f"valid until {day}")
