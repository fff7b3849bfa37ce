"""The gateway's own error."""

from nur_async.errors import NurError


class SpoolError(NurError):
    """The spool is in use, damaged, of a later version, or on a full disk. It is left as it was."""
