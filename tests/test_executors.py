"""Work spread over processes and over a Dask cluster equals the serial result."""

import json
import os
import signal

import pytest
from distributed import Client, LocalCluster

import passigrid
from passigrid import studies
from passigrid.designs import Design
from scenarios.starter import starter
from tests.support.cases import bundled
from tests.support.processes import command


@pytest.fixture(scope="module")
def grid(tmp_path_factory):
    path = tmp_path_factory.mktemp("grid") / "grid.toml"
    path.write_text(starter("mesh", 100))
    return path, passigrid.design(passigrid.load(path)).to_dict()


def test_the_command_uses_all_cores_to_the_same_end(grid):
    assert json.loads(command("design", grid[0], "--json").stdout) == grid[1]


def test_a_cluster_that_loses_a_worker(grid, cli):
    settings = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **settings) as cluster, Client(cluster) as client:
        victims = list(client.run(os.getpid).values())[:1]

        def kill_in_mid_work(done, total):
            if victims and done < total:
                os.kill(victims.pop(), signal.SIGKILL)

        executor = client.get_executor(pure=False)
        assert (
            Design(passigrid.load(grid[0])._scenario, {}, executor, kill_in_mid_work).to_dict()
            == grid[1]
        )
        assert not victims
        result = cli("study", "suboptimality", "--json", "--scheduler", cluster.scheduler_address)
    assert json.loads(result.out) == studies.suboptimality(bundled())
