"""The root of syspool's errors, and those that cross packages.

SyspoolError              the message is written for the user; the command prints it and exits 1
├── BadConnectionSetting  a URL, a certificate or a credentials file cannot be used
└── InvalidModule         not a module that this version can run; a retry cannot help

Each package draws its own branch at the top of its errors file.
"""


class SyspoolError(Exception):
    """A failure whose message names the cause in the user's terms."""


class BadConnectionSetting(SyspoolError):
    """The message names the variable, and never shows a secret."""


class InvalidModule(SyspoolError):
    """The bytes are not a playbook module, or the module broke the ABI."""
