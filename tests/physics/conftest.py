from dataclasses import replace

import pytest

from zoplan.physics.compiled import backend
from zoplan.physics.compiled.codegen.machine import host_target


@pytest.fixture(autouse=True, scope="module")
def _quick_compilation(request):
    """These tests compile hundreds of models for a few steps each, so LLVM makes no effort.

    A module that sets `OPTIMISED` gets the machine code that users get, as do all other folders.
    """
    with pytest.MonkeyPatch.context() as patch:
        if not getattr(request.module, "OPTIMISED", False):
            patch.setattr(backend, "host_target", lambda: replace(host_target(), optimisation=0))
        yield
