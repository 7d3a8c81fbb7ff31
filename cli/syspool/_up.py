"""`syspool up`: keep a local stack running in the foreground."""

import contextlib
from pathlib import Path

from syspool._console import note
from syspool._discovery import LocalStack, announced
from syspool._stack import interrupt_on_termination, running_stack


def up(data: Path, *, port: int, workers: int, policy: Path | None, bootstrap: Path | None) -> None:
    interrupt_on_termination()
    with (
        contextlib.suppress(KeyboardInterrupt),
        running_stack(
            data, port=port, workers=workers, policy=policy, bootstrap=bootstrap
        ) as stack,
        announced(LocalStack(url=stack.url, token=stack.token)),
    ):
        stack.folder.write_env(stack.variables())
        pools = f"{workers} system, 1 shared" if workers else "none"
        note(
            "syspool is ready; Ctrl-C stops it\n"
            f"  server     {stack.url}  (API reference at /docs)\n"
            f"  console    {stack.url}/  (sign in with the token in the variables)\n"
            f"  workers    {pools}\n"
            f"  variables  {stack.folder.env_file}\n"
            f"  logs       {stack.folder.run}"
        )
        stack.supervise()
    note("syspool has stopped")
