"""Which build runs, seen in a copy of the package."""

import os
import shutil
import subprocess
import sys

import pytest

from gateway import compiled
from tests.support.config import cell
from tests.support.programs import missing
from tests.support.waiting import eventually

ASK = """
from gateway import compiled
from gateway.http import body, scanner
print(compiled.BUILD, [one.__file__.endswith(".py") for one in (body, scanner)], body.MAX_TRAILERS, compiled.WHY_NOT)
"""
COMPILED_EXCEPTIONS = """
from importlib import import_module
from gateway import compiled
classes = {one for name in compiled.MODULES for one in vars(import_module(name)).values() if isinstance(one, type)}
print(classes and [one for one in classes if issubclass(one, BaseException) and one.__module__ in compiled.MODULES])
"""


@pytest.fixture
def package(tmp_path):
    if not os.path.exists(os.path.join(compiled.FOLDER, compiled.MANIFEST)):
        missing("the compiled build; run `make compile`, which needs a C compiler")
    return shutil.copytree(compiled.PACKAGE, tmp_path / "gateway", ignore=shutil.ignore_patterns("__pycache__"))


def run(package, *arguments, pure=""):
    env = os.environ | {"PYTHONPATH": "", "CELLGATE_PURE_PYTHON": pure}
    return subprocess.check_output([sys.executable, *arguments], cwd=package.parent, env=env, text=True).strip()


def test_compiled_modules_are_used_unless_that_is_turned_off(package):
    assert run(package, "-c", ASK) == "compiled [False, False] 16384"
    assert run(package, "-m", "gateway", "--version").endswith(" (compiled)")
    assert run(package, "-c", ASK, pure="1") == "pure Python [True, True] 16384 CELLGATE_PURE_PYTHON is set"
    assert run(package, "-m", "gateway", "--version", pure="1").endswith(" (pure Python)")


def test_edited_source_is_never_shadowed_even_with_its_size_and_time_unchanged(package):
    source = package / "http/body.py"
    before = source.stat()
    source.write_text(source.read_text().replace("16 * 1024", "17 * 1024"))
    os.utime(source, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert run(package, "-c", ASK) == "pure Python [True, True] 17408 http/body.py has changed since it was compiled"


def test_edit_to_a_module_whose_types_were_built_in_counts_too(package):
    with (package / "store/interface.py").open("a") as source:
        source.write("\n")
    assert run(package, "-c", ASK).endswith("store/interface.py has changed since it was compiled")


def test_no_exception_is_defined_in_a_compiled_module(package):
    """One with an interpreted base crashes the garbage collector, and any gets its subclasses' types wrong."""
    assert run(package, "-c", COMPILED_EXCEPTIONS) == "[]"


def test_build_that_was_cut_short_is_not_used(package):
    (package / "_compiled" / compiled.MANIFEST).write_text('{"waiting.py": ')
    assert run(package, "-c", ASK).startswith("pure Python [True, True]")


def test_build_that_has_lost_a_library_is_not_used(package):
    (package / "_compiled" / f"hot__mypyc{compiled.SUFFIX}").unlink()
    assert run(package, "-c", ASK).startswith("pure Python [True, True] 16384 hot__mypyc")


def test_log_says_which_build_serves(serve, echo):
    gateway = serve({"acme": cell(echo.upstream)})
    eventually(lambda: f"({compiled.BUILD})" in gateway.stderr)
