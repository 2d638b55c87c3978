"""What a ledger or a summary raises. Each message names the cause and the fix."""


class StoreError(ValueError):
    """The request is wrong, or is refused. Nothing was charged or changed."""


class DamagedStoreError(StoreError):
    """A file is not one that this release can read."""
