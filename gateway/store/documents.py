"""The kinds of document in the store."""

from collections.abc import Mapping
from hashlib import sha256

REGISTRY = "cells"  # By id: the JSON of the cell's table.
OWNERS = "owners"  # By id: when the cell made its reservation, and the reservation.
ERASURES = "erasures"  # By `erasure_name`: nothing, but its tag sets the id's later leases apart from its earlier ones.
REVOCATIONS = "revocations"  # By "cell:mark:until", where 0 is for ever: what was revoked, and when.
PROVIDER_KEYS = "provider_keys"  # By a hash of their source: when they were fetched, and the key set.
SECRETS = "secrets"  # By purpose: what `Secrets` has sealed. "assertion" has the signing keys, oldest first.
SIGNING_KEYS = "signing_keys"  # One, "assertion": those keys in the clear, while some replica cannot open them.
UNSEALED = "unsealed"  # One, "until": a Unix time, up to which a replica that has no key to SECRETS counts as alive.
# By format and signer: the last good bundle. So a replica never overwrites one that it cannot judge, and the serial of
# a key that is no longer pinned, however high, holds nobody back.
BUNDLES = "bundles"
OUTBOX = (
    "outbox"  # And a number from 0 to 15. By "cell:epoch": what the cell was notified of, and what waits for its sinks.
)
VAULT = "vault"  # One, "id": the name of the place that holds the keys to the records.
FLEET = "fleet"  # One, "id": a random name. It is written again every minute, so that an older store shows.
RESTORING = "restoring"  # One, "backup": the digest of a backup that is not yet wholly loaded.

MIRRORED = (FLEET, REVOCATIONS, ERASURES, REGISTRY, OWNERS, BUNDLES, SECRETS, SIGNING_KEYS, VAULT)


def erasure_name(cell_id: str) -> str:
    return sha256(cell_id.encode()).hexdigest()[:32]


def epoch_in(erasures: Mapping[str, str], cell_id: str) -> str:
    """Changes when the id is erased."""
    return erasures.get(erasure_name(cell_id), "") if erasures else ""
