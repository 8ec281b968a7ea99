"""Certificates begin and end while the gateway serves."""

import time

from gateway.certs import read_certificates
from tests.catalog.support import await_log
from tests.support.backend import Backend, answer_as_asked
from tests.support.config import cell
from tests.support.pki import Pki
from tests.support.waiting import eventually


def test_renewed_certificates_are_used_once_they_are_valid(serve, obliging, tmp_path):
    pki = Pki(tmp_path / "pki")
    pairs = {name: pki.authority.issue_backend(f"{name}.test") for name in ("own", "default")}
    tables = {name: {"cert": pair.cert, "key": pair.key} for name, pair in pairs.items()}
    gateway = serve(
        {"own": cell(obliging.upstream, "own.test", tls=tables["own"])}, server={"tls": tables["default"], "workers": 2}
    )
    for pair in pairs.values():
        pki.redate(pair.cert, 3, 86400)
    eventually(lambda: gateway.stderr.count("is not valid before") == 2)

    def is_served(name):
        shown = gateway.connect(tls=pki.client_context(), sni=f"{name}.test").socket.getpeercert()
        return int(shown["serialNumber"], 16) == read_certificates(pairs[name].cert)[0].serial_number

    eventually(lambda: all(map(is_served, [*pairs] * 4)))
    assert gateway.metric("cellgate_config_broken") == gateway.metric("cellgate_cell_config_broken") == 0


def test_log_says_that_the_gateways_own_certificate_has_expired(serve, tmp_path):
    pki = Pki(tmp_path / "pki")
    with Backend(answer_as_asked, pki=pki) as backend:
        gateway = serve({"acme": cell(backend.upstream)})
        pki.redate(pki.gateway.cert, -60, 4)
        await_log(gateway, "cell acme is changed")
        time.sleep(read_certificates(pki.gateway.cert)[0].not_valid_after_utc.timestamp() + 1 - time.time())
        assert gateway.ask().refusal == (502, "upstream_failed")
        await_log(gateway, "upstream.cert or upstream.ca expired at")
