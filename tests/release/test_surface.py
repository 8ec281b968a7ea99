"""What the release declares, today's code declares too."""

from tests.release.comparison import assert_kept, breaks


def test_every_command_option_and_argument_is_kept_with_its_default(release, today):
    assert_kept(release.surface["commands"], today.surface["commands"])


def test_every_setting_is_kept_with_its_default_and_reads_values_as_before(release, today):
    """The one default that changed was a fault: it outlasted most servers' own, and so lost requests."""
    mended = [
        f"/{layer}/upstream/keepalive_timeout/by default was 30, and is 4"
        for layer in ("defaults", "tiers/NAME", "cells/NAME")
    ]
    assert breaks(release.surface["settings"], today.surface["settings"]) == mended


def test_every_name_that_a_backend_imports_is_kept_with_its_arguments(release, today):
    assert_kept(release.surface["python"], today.surface["python"])
