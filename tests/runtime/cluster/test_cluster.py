"""Solves on a cluster of two worker processes."""

import os
import signal
import sys
from dataclasses import replace

import cloudpickle
import psutil
import pytest
from distributed import Client, WorkerPlugin

import networks
import ooc_solver as ooc
from cases.support import network, newsvendor_nodes, proven, solved
from ooc_solver.model.nodes import from_nodes
from ooc_solver.runtime.cluster import connection, dispatch
from ooc_solver.runtime.executor import Executor
from ooc_storage import Folder, locate
from trees import random_tree

PCG = dict(linking="pcg", presolve=False)
BOOKED = [dict(name=f"sold {n}", columns={f"bookings_{n}*": 1}, upper=9) for n in (1, 2)]
RISK = dict(measure="ecvar", expectation=dict(name="all", columns={"*": 1}, upper=1e4))
CASES = {
    "multi-horizon": (network, {}),
    "presolved": (lambda: ooc.generate_rm(3, 2, 24, 4), {}),
    "uneven and quadratic": (lambda: random_tree(3, quadratic=True), {}),
    "risk": (network, dict(risk=RISK)),
    "risk with pcg": (
        lambda: ooc.generate_rm(3, 2, 24, 4),
        dict(risk=dict(expectation=BOOKED), linking="pcg"),
    ),
    "condensed": (network, PCG),
    "coupled": (lambda: ooc.generate_inventory(3, 2, 140), PCG),
    "tridiagonal": (
        lambda: ooc.generate_inventory(2, 2, 260, 0),
        PCG | dict(preconditioner="tridiagonal", pcg_schedule=(0.3, 1, 0.3), max_iterations=2),
    ),
}


def replicas(client):
    found = client.run(lambda dask_worker: [n for n in dask_worker.plugins if n.startswith("ooc-solver/")])
    return [name for names in found.values() for name in names]


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_the_answer_is_that_of_the_threads(client, case):
    make, options = CASES[case]
    threaded = ooc.solve(make(), threads=2, **options)
    before = client.run(lambda dask_worker: dask_worker.state.executed_count)
    result = ooc.solve(make(), scheduler=client, **options)
    after = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert (result.status, result.iterations) == (threaded.status, threaded.iterations)
    assert result.objective == pytest.approx(threaded.objective, rel=1e-9)
    assert dict(result.root.values) == pytest.approx(dict(threaded.root.values), rel=1e-5, abs=1e-5)
    assert result.status != "optimal" or ooc.verify(make(), result).ok
    assert all(after[worker] > before[worker] for worker in before) and not replicas(client)
    assert result.bytes_read > result.bytes_written > 0


@pytest.mark.slow
def test_the_command_takes_an_address_and_files(client, cli, hydro):
    done = cli("solve", *hydro, "--scheduler", client.scheduler.address, "--json")
    assert done.json["objective"] == pytest.approx(ooc.solve(hydro).objective, rel=1e-9)
    assert "in each of 2 worker(s)" in done.stderr


@pytest.mark.slow
def test_threads_and_a_cluster_resume_each_other(client, tmp_path):
    ooc.write_problem(network(), store := tmp_path / "problem")
    options = dict(out=tmp_path / "result", resume=True, tol=1e-8)
    ooc.solve(store, max_iterations=3, **options)
    assert ooc.solve(store, max_iterations=6, scheduler=client, **options).resumed_from == 3
    assert solved(network(), **options).resumed_from == 6


@pytest.mark.slow
def test_a_model_with_no_solution_gets_its_certificate(client):
    root, first, second = newsvendor_nodes([0.5, 0.5], [10, 20])
    proven(from_nodes([root, first, replace(second, lower=[30.0])]), "infeasible", scheduler=client)


@pytest.mark.slow
def test_workers_share_a_bucket(client, bucket):
    ooc.write_problem(problem := network(branches=1, operational=2), f"{bucket}/problem")
    options = dict(max_iterations=2, out=f"{bucket}/result", scratch=f"{bucket}/scratch")
    result = ooc.solve(f"{bucket}/problem", scheduler=client, **options)
    assert result.objective == pytest.approx(ooc.solve(problem, max_iterations=2).objective, rel=1e-9)
    assert locate(bucket).exists("scratch/ooc-solver-checkpoint/checkpoint.json")


def die_in_a_write(flag, writes):
    """The first worker to get so far is killed halfway through writing a chunk."""
    usual, count = Folder.write, [0]

    def write(folder, name, pieces):
        count[0] += 1
        if count[0] >= writes and "iterate" in str(folder) and name.startswith("c."):
            try:
                os.mkdir(flag)
            except FileExistsError:
                Folder.write = usual
            else:
                usual(folder, name, [(0, memoryview(b"\xff" * (len(pieces[0][1]) // 2)))])
                os.kill(os.getpid(), signal.SIGKILL)
        usual(folder, name, pieces)

    Folder.write = write


@pytest.mark.parametrize(("options", "small"), [({}, 2**20), (PCG, 0)], ids=["tree", "pcg, tasks as data"])
@pytest.mark.slow
def test_a_worker_killed_in_mid_pass_changes_nothing(client, tmp_path, monkeypatch, options, small):
    monkeypatch.setattr(dispatch, "SMALL_TASK_BYTES", small)
    cloudpickle.register_pickle_by_value(sys.modules[__name__])
    problem, options = network(stages=3, branches=2), options | dict(scheduler=client, max_iterations=6)
    unbroken, workers = ooc.solve(problem, **options), set(client.nthreads())
    client.run(die_in_a_write, str(tmp_path / "killed"), 100)
    broken = ooc.solve(problem, **options)
    client.wait_for_workers(2)
    assert (tmp_path / "killed").exists() and len(workers - set(client.nthreads())) == 1
    assert (broken.objective, broken.gap) == (unbroken.objective, unbroken.gap)
    assert dict(broken.root.values) == dict(unbroken.root.values)


@pytest.mark.slow
def test_memory_stays_flat_over_200_passes(client, monkeypatch):
    """Each pass sends a megabyte to the workers. The scheduler is in this process."""
    processes = [psutil.Process(number) for number in (None, *client.run(os.getpid).values())]
    samples, sweep = [], Executor.run

    def sampled(run, work):
        samples.append([process.memory_info().rss for process in processes])
        if len(samples) > 230:
            raise InterruptedError
        return sweep(run, work)

    monkeypatch.setattr(Executor, "run", sampled)
    with pytest.raises(InterruptedError):
        ooc.solve(ooc.generate_inventory(3, 4, 3000), scheduler=client, preconditioner="tridiagonal", **PCG)
    assert max(late - early for early, late in zip(samples[30], samples[230], strict=True)) < 40 * 2**20


def test_scratch_that_a_worker_cannot_see_is_refused(client, tmp_path):
    def move_elsewhere(root):
        usual = Folder.__init__

        def elsewhere(folder, location, traffic=None):
            usual(folder, str(location).replace(root, f"{root}/another-machine", 1), traffic)

        Folder.__init__, Folder.usual = elsewhere, usual

    worker, events = [min(client.nthreads())], []
    ooc.write_problem(network(), tmp_path / "problem")
    client.run(move_elsewhere, str(tmp_path), workers=worker)
    try:
        with pytest.raises(ooc.RefusedError, match=f"{worker[0]} does not share the scratch"):
            ooc.solve(network(), scheduler=client, scratch=tmp_path / "scratch", callback=events.append)
        with pytest.raises(ooc.RefusedError, match=f"{worker[0]} cannot see the problem"):
            ooc.solve(tmp_path / "problem", scheduler=client)
    finally:
        client.run(lambda: setattr(Folder, "__init__", Folder.usual), workers=worker)
    assert [event["event"] for event in events] == ["error"] and not os.listdir(tmp_path / "scratch")


def test_what_a_killed_solve_left_on_the_workers_is_dropped(client):
    client.register_plugin(WorkerPlugin(), f"{connection.PLUGIN}Client-gone/run")
    assert len(replicas(client)) == 2
    ooc.solve(network(), scheduler=client, max_iterations=0)
    assert not replicas(client)


def test_workers_too_small_for_one_task_are_refused(start_cluster, cli, hydro):
    with start_cluster(1, memory_limit="300MiB") as cluster:
        done = cli("solve", *hydro, "--scheduler", cluster.scheduler_address)
    assert done.code == 2 and "memory limit of 300 MiB is too small" in done.stderr


@pytest.mark.slow
def test_losing_every_worker_fails_the_run_and_spares_the_checkpoint(start_cluster, monkeypatch, tmp_path):
    monkeypatch.setattr(connection, "WORKERLESS_SECONDS", 1)
    with start_cluster(1) as cluster, Client(cluster, set_as_default=False) as client:

        def dismiss(event):
            if event["event"] == "iteration" and event["iteration"] == 2:
                cluster.scale(0)
                cluster.sync(cluster._correct_state)

        with pytest.raises(ooc.StorageError, match="no worker"):
            ooc.solve(network(), scheduler=client, scratch=tmp_path, callback=dismiss)
    assert solved(network(), scratch=tmp_path, resume=True).resumed_from == 2


@pytest.mark.parametrize("scheduler", [17, "", "nonsense://127.0.0.1:1"])
def test_a_bad_scheduler_is_refused(scheduler):
    with pytest.raises((ooc.InputError, ooc.RefusedError), match="scheduler"):
        ooc.solve(network(), scheduler=scheduler)


@pytest.mark.slow
def test_a_network_is_solved_by_workers_that_do_not_load_pypsa(client):
    pytest.importorskip("pypsa")
    n = networks.network({"calm": 0.3, "windy": 0.7})
    threaded = ooc.optimize_network(n)
    prices = n.buses_t.marginal_price.to_numpy()
    assert ooc.optimize_network(n, scheduler=client).objective == pytest.approx(threaded.objective, rel=1e-9)
    assert n.buses_t.marginal_price.to_numpy() == pytest.approx(prices, rel=1e-5)
    assert not any(client.run(lambda: {"pypsa", "linopy"} & set(sys.modules)).values())
