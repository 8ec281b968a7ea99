"""Compile the hot modules with mypyc, and the scanner from C: `python -m tools.compile [FOLDER]`.

By default the result goes where this checkout looks for it, unless what is there is current.
"""

import ast
import json
import os
import shutil
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path

from gateway import compiled

SCANNER = "http/scanner.c"
HOT = """
    body_buffer config/namespaces config/tables
    http/body http/client http/fields http/head http/paths http/request http/response
    admission/budget admission/cost admission/lease admission/limiter admission/rate admission/seats admission/slots
    auth/actor auth/authenticator auth/cache auth/claims auth/oidc auth/places
    cells/cell runtime/plane_metrics
    cells/index policy/routes records/usage_buffer telemetry/counters telemetry/metrics telemetry/series
    proxy/buffered_body proxy/cell_state proxy/cell_table proxy/charges proxy/exchange proxy/pacer proxy/pipeline
    proxy/request proxy/reserved proxy/request_log proxy/stream proxy/write_batch
    proxy/downstream/connections proxy/downstream/http1
    proxy/upstream/backends proxy/upstream/balancer proxy/upstream/endpoint proxy/upstream/http1 proxy/upstream/probe
    proxy/upstream/addresses proxy/upstream/reuse
    http/grpc http/http2 http/http2_codec proxy/http2_session proxy/downstream/http2 proxy/downstream/http2_stream
    proxy/upstream/http2 proxy/grpc_call
"""
MODULES = [f"{name}.py" for name in HOT.split()]
# A wheel is built with none of the dependencies installed. Every build ignores them, so that all come out alike.
MYPY_OPTIONS = ["--config-file=", "--no-site-packages", "--ignore-missing-imports", "--follow-imports=silent"]


def _module_of(source: str) -> str:
    return "gateway." + os.path.splitext(source)[0].replace("/", ".")


def _with_imports(sources: list[str]) -> list[str]:
    """mypyc builds in the types, and the places in a tuple, of whatever a module imports."""
    found = list(sources)
    for source in found:
        for node in ast.walk(ast.parse(Path(compiled.PACKAGE, source).read_bytes())):
            if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("gateway"):
                folder = "/".join(str(node.module).split(".")[1:])
                ways = [f"{folder}.py", f"{folder}/__init__.py", *(f"{folder}/{one.name}.py" for one in node.names)]
                ways = [way.lstrip("/") for way in dict.fromkeys(ways)]
                found += [way for way in ways if way not in found and Path(compiled.PACKAGE, way).is_file()]
    return found


def build(folder: Path, manifest: str) -> None:
    from mypyc.build import mypycify
    from setuptools import Distribution, Extension

    os.chdir(Path(compiled.PACKAGE).parent)
    with tempfile.TemporaryDirectory() as scratch:
        arguments = [*MYPY_OPTIONS, f"--cache-dir={scratch}", *(f"gateway/{source}" for source in MODULES)]
        extensions = mypycify(
            arguments, target_dir=scratch, group_name="gateway._compiled.hot", opt_level="2", debug_level="0"
        )
        extensions.append(Extension(_module_of(SCANNER), [f"gateway/{SCANNER}"]))
        distribution = Distribution({"ext_modules": extensions})
        command = distribution.get_command_obj("build_ext")
        command.build_lib, command.build_temp, command.parallel = scratch, scratch, os.cpu_count()
        distribution.run_command("build_ext")
        folder.mkdir(exist_ok=True)
        (folder / compiled.MANIFEST).unlink(missing_ok=True)
        for old in folder.glob(f"*{compiled.SUFFIX}"):
            old.unlink()  # Writing over a library would crash a process that has it loaded.
        for one in extensions:
            name = one.name.removeprefix("gateway._compiled.") + compiled.SUFFIX
            shutil.copy(command.get_ext_fullpath(one.name), folder / name)
    (folder / compiled.MANIFEST).write_text(manifest)


def main() -> None:
    folder = Path(sys.argv[1] if sys.argv[1:] else compiled.FOLDER).absolute()
    sources = {source: compiled.digest(source) for source in (*_with_imports(MODULES), SCANNER)}
    modules = [_module_of(source) for source in (*MODULES, SCANNER)]
    libraries = [name + compiled.SUFFIX for name in (*modules, "hot__mypyc")]
    manifest = json.dumps({"modules": modules, "libraries": libraries, "sources": sources, "mypy": version("mypy")})
    is_whole = all((folder / name).exists() for name in libraries)
    if not (path := folder / compiled.MANIFEST).exists() or path.read_text() != manifest or not is_whole:
        build(folder, manifest)


if __name__ == "__main__":
    main()
