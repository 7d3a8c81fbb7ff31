"""The first thing that every child of the embedded stack runs, before it becomes its program.

    python _launch.py PARENT_PID DEATH_SIGNAL (same-user | not-root) PROGRAM [ARGUMENT]...

It asks Linux to signal the child when its parent dies, so that not even `kill -9` leaves orphans.

It also gets Postgres past its refusal to run as root. A plain change of user would not do, because
the binaries and the data often lie under a folder that only root may enter. So the child becomes
`nobody` and keeps the one capability that lets it through such folders. A root that may not do
that enters a user namespace instead, in which it only appears to be `nobody`.

This is a script, not a `preexec_fn`, because that is unsafe in a parent with threads. It runs
without site-packages, to start quickly, so it imports the standard library alone.
"""

import ctypes
import os
import signal
import sys

NOBODY = 65534

# From <linux/prctl.h>, <linux/securebits.h>, <linux/capability.h> and <linux/sched.h>.
PR_SET_PDEATHSIG = 1
PR_SET_SECUREBITS = 28
PR_CAP_AMBIENT = 47
PR_CAP_AMBIENT_RAISE = 2
SECBIT_NO_SETUID_FIXUP = 1 << 2
CAPABILITY_VERSION_3 = 0x20080522
CAP_DAC_OVERRIDE = 1
CAP_DAC_READ_SEARCH = 2
CLONE_NEWUSER = 0x10000000

libc = ctypes.CDLL(None, use_errno=True)


def check(result: int) -> None:
    if result != 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def prctl(option: int, first: int, second: int = 0) -> None:
    check(libc.prctl(option, *map(ctypes.c_ulong, (first, second, 0, 0))))


def keep_access_to_private_folders() -> None:
    """Arrange for one file-access capability to outlast `setuid` and `exec`."""
    header = (ctypes.c_uint32 * 2)(CAPABILITY_VERSION_3, 0)
    sets = (ctypes.c_uint32 * 6)()
    permitted, inheritable = 1, 2
    check(libc.capget(header, sets))
    # Reading is enough, but a default container has only the wider capability.
    can_narrow = sets[permitted] & (1 << CAP_DAC_READ_SEARCH)
    capability = CAP_DAC_READ_SEARCH if can_narrow else CAP_DAC_OVERRIDE
    sets[inheritable] = 1 << capability
    check(libc.capset(header, sets))
    # Without this bit, access(2), with which Postgres finds its own binary, ignores capabilities.
    prctl(PR_SET_SECUREBITS, SECBIT_NO_SETUID_FIXUP)
    prctl(PR_CAP_AMBIENT, PR_CAP_AMBIENT_RAISE, capability)


def give_working_folder_to(user: int) -> None:
    """Postgres insists on owning its data. The top changes last, and so marks the job done."""
    if os.lstat(".").st_uid == user:
        return
    for _, folders, files, descriptor in os.fwalk("."):
        for name in folders + files:
            os.chown(name, user, user, dir_fd=descriptor, follow_symlinks=False)
    os.chown(".", user, user)


def stop_being_root() -> None:
    if sys.platform != "linux":
        raise OSError("Postgres does not run as root; use an ordinary user")
    try:
        keep_access_to_private_folders()
        os.setgroups([])
        os.setgid(NOBODY)
        give_working_folder_to(NOBODY)
        os.setuid(NOBODY)
    except OSError as refusal:
        give_working_folder_to(0)
        if libc.unshare(CLONE_NEWUSER) != 0:
            raise OSError(
                "Postgres does not run as root, and this root may neither change user "
                f"({refusal.strerror}) nor enter a user namespace; use an ordinary user"
            ) from refusal


def main(parent: str, death_signal: str, user: str, *command: str) -> None:
    if user == "not-root" and os.geteuid() == 0:
        stop_being_root()
    if sys.platform == "linux":
        prctl(PR_SET_PDEATHSIG, int(death_signal))  # only now: a change of user resets it
    if os.getppid() != int(parent):
        raise OSError("the parent has already ended")
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)  # Python ignores it, and exec would keep that
    os.execv(command[0], command)


if __name__ == "__main__":
    try:
        main(*sys.argv[1:])
    except OSError as error:
        sys.exit(str(error))
