"""Letting the workers of a new local run do their imports while the driver does its own."""

import contextlib
import os
from collections.abc import Iterator

from covflow.cluster.interrupts import children_deaf_to_ctrl_c
from covflow.files import Location
from covflow.workflow.workflow import Workflow


@contextlib.contextmanager
def head_start(workflow: Workflow, output: Location | None) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        # A folder that exists may leave nothing to count.
        if workflow.cluster.is_local and not os.path.exists(workflow.run_folder(output)):
            from covflow.cluster.machine import raise_file_limit
            from covflow.cluster.workers import fork_server

            raise_file_limit()  # which the workers inherit
            with children_deaf_to_ctrl_c():
                stack.enter_context(fork_server())
        yield
