import pytest
from distributed import Client, LocalCluster

from ooc_solver.runtime import plan


def local_cluster(workers=2, **options):
    settings = dict(
        threads_per_worker=1, memory_limit="2GiB", host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )
    return LocalCluster(n_workers=workers, silence_logs=60, **settings | options)


@pytest.fixture(scope="module")
def client(s3_server):
    """Two worker processes, which know the loopback S3 server and its dummy keys."""
    with local_cluster(env=s3_server.environment) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


@pytest.fixture
def start_cluster():
    return local_cluster


@pytest.fixture(autouse=True)
def many_chunks(monkeypatch):
    """Even a small tree is cut into several chunks, top ones among them."""
    monkeypatch.setattr(plan, "SHORTEST_TASK", 1)
