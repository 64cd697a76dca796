"""The bits of a fit's `flags`."""

from enum import IntFlag


class Flag(IntFlag):
    INDEX_AT_BOUND = 1
    COMPONENT_ABSENT = 2
    NOT_CONVERGED = 4
    CHANNEL_MISSING = 8
    NOT_FITTED = 16
    SOURCE = 32
