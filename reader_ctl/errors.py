"""The errors that a user is meant to read. Each names the file, key or device, and a remedy."""


class ReaderCtlError(Exception):
    """Work that could not be done. The command line exits with 1."""


class InputError(ReaderCtlError, ValueError):
    """A file, flag or request that is refused. The command line exits with 2."""


class DeviceError(ReaderCtlError):
    """A device failed or went away. A campaign may reconnect and go on."""


class DesignError(ReaderCtlError):
    """No codebook can meet the scenario."""


class MissedCommands(DeviceError):
    """Tags miss so many of the reader's commands that a dwell can't tell which are there."""
