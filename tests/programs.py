"""Finds the outside programs that some tests use as peers."""

import os
import shutil

import pytest


def require(program):
    """The program's path. A missing one skips the test, or fails it in CI."""
    path = shutil.which(program, path=os.pathsep.join([os.environ["PATH"], "/usr/sbin"]))
    if path is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{program} is not installed")
    return path
