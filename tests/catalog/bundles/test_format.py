from base64 import b64encode

import pytest

from gateway.catalog.bundles import format
from gateway.catalog.bundles.bundle_store import BUNDLES, BundleStore
from gateway.catalog.definitions import Supplied
from gateway.errors import UserError
from gateway.store.mirror import Mirror

UPSTREAM = {"url": "http://127.0.0.1:1"}


def verified(text, *signers):
    return format.verify(text, [signer.key.public_key() for signer in signers])


def test_no_character_of_a_bundle_can_be_changed(signer):
    text = signer.sign(7, "acme", upstream=UPSTREAM)
    assert verified(text, signer).serial == 7
    for at in range(len(text)):
        with pytest.raises(UserError):
            verified(text[:at] + chr(ord(text[at]) ^ 32) + text[at + 1 :], signer)


def test_signature_without_the_domain_prefix_is_refused(signer):
    heading, _, line = signer.sign(7, upstream=UPSTREAM).split()
    with pytest.raises(UserError, match="matches no pinned key"):
        verified(f"{heading}\n{b64encode(signer.key.sign(line.encode())).decode()}\n{line}", signer)


def test_later_format_is_named(signer):
    with pytest.raises(UserError, match="has the format cellgate-bundle/2"):
        verified(signer.sign(7, upstream=UPSTREAM).replace("bundle/1", "bundle/2"), signer)


@pytest.mark.parametrize(
    ("cells", "serial"),
    [
        ({"../acme": Supplied({})}, 1),
        ({"Acme": Supplied({})}, 1),
        ({"acme": Supplied([])}, 1),
        ({"acme": Supplied({}, {"/pki/ca.pem": ""})}, 1),
        ({"acme": Supplied({}, {"../other/ca.pem": ""})}, 1),
        ({}, "1"),
        ({}, 2**53),
    ],
)
def test_signed_but_malformed_content_is_refused(signer, cells, serial):
    with pytest.raises(UserError, match="malformed"):
        verified(format.sign(cells, serial, 0, signer.key), signer)


def test_bundle_that_no_gateway_would_read_is_not_signed(signer):
    with pytest.raises(UserError, match="larger than"):
        format.sign({"acme": Supplied({}, {"big": "x" * format.MAX_BUNDLE_BYTES})}, 1, 0, signer.key)


async def test_store_keeps_the_latest_bundle_of_the_pinned_keys(engine, signer, other_signer):
    def bundle_store(*signers):
        return BundleStore(Mirror(store), [one.key.public_key() for one in signers])

    def bundle(by, serial, *ids):
        return verified(by.sign(serial, *ids, upstream=UPSTREAM), by)

    store = engine.connect()
    await store.open()
    try:
        await bundle_store(signer).offer(kept := bundle(signer, 9, "acme"))
        assert await bundle_store(signer).offer(bundle(signer, 8)) == kept
        assert await bundle_store(signer).offer(bundle(signer, 9, "globex")) == kept
        assert await bundle_store(signer, other_signer).offer(bundle(other_signer, 2)) == kept
        assert (await bundle_store(other_signer).offer(bundle(other_signer, 2))).serial == 2
        assert await bundle_store(signer).latest() == kept

        await bundle_store(signer, other_signer).offer(bundle(other_signer, 10, "acme"))
        ((name, document),) = (await store.read(BUNDLES)).items()
        await store.write(BUNDLES, {name: document.text.replace("acme", "evil")})
        assert await bundle_store(signer, other_signer).latest() is None
    finally:
        await store.close()
