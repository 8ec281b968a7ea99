import pytest

from tests.support.browser import start_browser


@pytest.fixture(scope="module")
def chromium(tmp_path_factory):
    with start_browser(tmp_path_factory.mktemp("chromium")) as browser:
        yield browser


@pytest.fixture
def browser(chromium):
    """Each test ends with no error of a script and no breach of the page's security policy."""
    chromium.resize(1200, 800)
    chromium.prefer("light")
    yield chromium
    chromium.execute_script("sessionStorage.clear(); localStorage.clear()")
    chromium.get("about:blank")
    errors = [line["message"] for line in chromium.get_log("browser") if line["source"] != "network"]
    # Chromium ignores that header over plain HTTP, and says so.
    assert [error for error in errors if "Cross-Origin-Opener-Policy header has been ignored" not in error] == []
