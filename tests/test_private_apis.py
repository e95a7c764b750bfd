"""Each library's private API is used in one module."""

import re

import pytest

from paths import REPOSITORY

ADAPTERS = {
    r"numba\.core|_nrt": "ooc_solver/jit.py",
    r"highspy\._": "ooc_solver/decomposition/highs_adapter.py",
    r"network\._|optimize\._": "ooc_solver/io/pypsa/adapter.py",
    r"zarr\.core|WrapperStore": "storage/ooc_storage/arrays/zarr_adapter.py",
}


@pytest.mark.parametrize(("private", "adapter"), ADAPTERS.items())
def test_only_the_adapter_uses_the_private_api(private, adapter):
    sources = [*REPOSITORY.glob("ooc_solver/**/*.py"), *REPOSITORY.glob("storage/**/*.py")]
    assert [path for path in sources if re.search(private, path.read_text())] == [REPOSITORY / adapter]
