"""The named states of a link and of its radio, and the moves between them.

A session is always in one state of each. The link's state says whether the reader can be reached,
and the radio's says what the reader has been left doing. The two tables at the end are the whole
of the rules: an event that has no entry for the present state changes nothing. That is deliberate,
since news from a reader can come at any moment. The reader's own stop may arrive together with the
reply to the start, and a link can fail while it is being closed.

The radio's states follow from one idea, "undo first". Whatever changes the reader for a while says
how to undo the change before it makes it. So after any failure or cancellation the radio is either
`OFF`, with nothing to undo, or in a state from which undoing is due. A lost link needs no undoing,
since the next handshake puts everything back.

docs/architecture.md has these tables too, and a test keeps the two equal.
"""

from enum import Enum, auto


class LinkState(Enum):
    CLOSED = auto()
    OPENING = auto()
    """The first connect, whose failure goes to the caller of `open`."""
    UP = auto()
    RECOVERING = auto()
    """Just lost. After a reboot, the connection that is still open may do."""
    DOWN = auto()
    """Between attempts to connect again."""
    LOST = auto()
    """Lost, and not to be tried again."""
    CLOSING = auto()


class LinkEvent(Enum):
    OPEN = auto()
    CONNECTED = auto()
    FAILED = auto()
    ATTEMPT_FAILED = auto()
    GAVE_UP = auto()
    CLOSE = auto()
    RELEASED = auto()


class RadioState(Enum):
    OFF = auto()
    """Nothing runs, and nothing is to be undone."""
    RESTORE_PENDING = auto()
    """No stream is known to run, but a change is still to be undone."""
    STARTING = auto()
    RUNNING = auto()
    ENDED = auto()
    """The reader has announced the end of its run. A start command is enough."""
    UNKNOWN = auto()
    """The reader may have ended the run, or rebooted, without a word."""
    STOP_PENDING = auto()
    """It runs, for a stream that is full, paused or gone."""
    STOPPING = auto()
    UNDOING = auto()
    """It has stopped, and the other changes are being undone."""


class RadioEvent(Enum):
    BORROW = auto()
    START = auto()
    STARTED = auto()
    START_FAILED = auto()
    READER_STOPPED = auto()
    DOUBT = auto()
    DISMISS = auto()
    UNDO = auto()
    STOPPED = auto()
    UNDONE = auto()
    UNDO_FAILED = auto()
    LINK_LOST = auto()


LINK_MOVES: dict[LinkState, dict[LinkEvent, LinkState]] = {
    LinkState.CLOSED: {LinkEvent.OPEN: LinkState.OPENING},
    LinkState.OPENING: {LinkEvent.CONNECTED: LinkState.UP, LinkEvent.CLOSE: LinkState.CLOSING},
    LinkState.UP: {LinkEvent.FAILED: LinkState.RECOVERING, LinkEvent.CLOSE: LinkState.CLOSING},
    LinkState.RECOVERING: {
        LinkEvent.CONNECTED: LinkState.UP,
        LinkEvent.ATTEMPT_FAILED: LinkState.DOWN,
        LinkEvent.GAVE_UP: LinkState.LOST,
        LinkEvent.CLOSE: LinkState.CLOSING,
    },
    LinkState.DOWN: {
        LinkEvent.CONNECTED: LinkState.UP,
        LinkEvent.ATTEMPT_FAILED: LinkState.DOWN,
        LinkEvent.GAVE_UP: LinkState.LOST,
        LinkEvent.CLOSE: LinkState.CLOSING,
    },
    LinkState.LOST: {LinkEvent.OPEN: LinkState.OPENING, LinkEvent.CLOSE: LinkState.CLOSING},
    LinkState.CLOSING: {LinkEvent.RELEASED: LinkState.CLOSED},
}

RADIO_MOVES: dict[RadioState, dict[RadioEvent, RadioState]] = {
    RadioState.OFF: {
        RadioEvent.BORROW: RadioState.RESTORE_PENDING,
        RadioEvent.START: RadioState.STARTING,
    },
    RadioState.RESTORE_PENDING: {
        RadioEvent.UNDO: RadioState.UNDOING,
        RadioEvent.LINK_LOST: RadioState.OFF,
    },
    RadioState.STARTING: {
        RadioEvent.STARTED: RadioState.RUNNING,
        RadioEvent.START_FAILED: RadioState.RESTORE_PENDING,
        RadioEvent.READER_STOPPED: RadioState.ENDED,
        RadioEvent.DOUBT: RadioState.UNKNOWN,
        RadioEvent.DISMISS: RadioState.STOP_PENDING,
        RadioEvent.LINK_LOST: RadioState.OFF,
    },
    RadioState.RUNNING: {
        RadioEvent.READER_STOPPED: RadioState.ENDED,
        RadioEvent.DOUBT: RadioState.UNKNOWN,
        RadioEvent.DISMISS: RadioState.STOP_PENDING,
        RadioEvent.UNDO: RadioState.STOPPING,
        RadioEvent.LINK_LOST: RadioState.OFF,
    },
    RadioState.ENDED: {
        RadioEvent.START: RadioState.STARTING,
        RadioEvent.START_FAILED: RadioState.RESTORE_PENDING,
        RadioEvent.DISMISS: RadioState.RESTORE_PENDING,
        RadioEvent.UNDO: RadioState.UNDOING,
        RadioEvent.LINK_LOST: RadioState.OFF,
    },
    RadioState.UNKNOWN: {
        RadioEvent.START_FAILED: RadioState.RESTORE_PENDING,
        RadioEvent.DISMISS: RadioState.STOP_PENDING,
        RadioEvent.UNDO: RadioState.STOPPING,
        RadioEvent.LINK_LOST: RadioState.OFF,
    },
    RadioState.STOP_PENDING: {
        RadioEvent.START_FAILED: RadioState.RESTORE_PENDING,
        RadioEvent.READER_STOPPED: RadioState.RESTORE_PENDING,
        RadioEvent.UNDO: RadioState.STOPPING,
        RadioEvent.LINK_LOST: RadioState.OFF,
    },
    RadioState.STOPPING: {
        RadioEvent.READER_STOPPED: RadioState.UNDOING,
        RadioEvent.STOPPED: RadioState.UNDOING,
        RadioEvent.UNDONE: RadioState.OFF,
        RadioEvent.UNDO_FAILED: RadioState.STOP_PENDING,
        RadioEvent.LINK_LOST: RadioState.OFF,
    },
    RadioState.UNDOING: {
        RadioEvent.UNDONE: RadioState.OFF,
        RadioEvent.UNDO_FAILED: RadioState.RESTORE_PENDING,
        RadioEvent.LINK_LOST: RadioState.OFF,
    },
}

# A tuple is searched by identity, which is quicker than hashing an enum for each report.
ON_AIR = (RadioState.RUNNING, RadioState.UNKNOWN, RadioState.STOP_PENDING, RadioState.STOPPING)
"""The states in which the reader is taken to run rounds."""
