"""A real Dask scheduler with two worker processes, on loopback."""

import os
import signal
import socket

import polars as pl
import pytest

import ldiv_polars as ld
from ldiv_polars.demo import patients
from ldiv_polars.engine.runner import Runner
from ldiv_polars.errors import LdivWarning
from ldiv_polars.files.work_folder import WorkFolder
from ldiv_polars.jobs import workers
from ldiv_polars.jobs.shards import intake

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            local_directory=str(tmp_path_factory.mktemp("dask")),
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def publish(tmp_path, monkeypatch):
    """Publishes to a folder, and gives the manifest's figures and the bytes of the parts."""
    monkeypatch.setattr(intake, "LEAST_PIECE_ROWS", 1)
    shouted = pl.when(pl.col("age") > 85).then(pl.col("sex").str.to_uppercase()).otherwise("sex")
    patients(4000).with_columns(shouted.cast(pl.Categorical)).write_parquet(tmp_path / "in.parquet")

    def publish(name, l=4, **options):
        options |= {"id": "patient_id", "keep": "insurance", "shard_rows": 500, "spill": tmp_path / "spill"}
        options["effort"] = "fast"
        qi = ["age", "sex", "postcode", "admitted"]
        with pytest.warns(LdivWarning, match="spelling"):
            manifest = ld.publish(tmp_path / "in.parquet", tmp_path / name, qi, "diagnosis", l, **options)
        return manifest.to_dict() | {
            "target": [part.read_bytes() for part in sorted((tmp_path / name).iterdir())]
        }

    yield publish
    assert not list(tmp_path.rglob(".ldiv*"))


def test_workers_make_the_same_release_and_no_row_passes_the_driver(publish, client, monkeypatch):
    expected = publish("here")
    for name in ("open", "create"):
        monkeypatch.setattr(WorkFolder, name, lambda *_, **__: pytest.fail("the driver touched the spill"))
    assert publish("there", scheduler=client.scheduler.address) == expected
    assert expected["shards"] == 8


def test_an_error_keeps_its_type_and_stays_out_of_the_workers_logs(client, tmp_path):
    qi = {"insurance": ld.Ordinal(["none of them"])}
    with pytest.raises(ld.InputError, match="missing from its order"):
        ld.publish(patients(500), tmp_path / "out", qi, "diagnosis", 3, scheduler=client)
    assert "missing from its order" not in str(client.get_worker_logs())
    assert not list(tmp_path.iterdir())


def test_a_worker_that_cannot_see_the_spill_says_so(client, tmp_path):
    with workers.start_workers(client, progress=False) as hired:
        hired.folders.append(WorkFolder(str(tmp_path / "elsewhere")))
        with pytest.raises(ld.InputError, match="same paths"):
            hired.map("Trying", abs, [1])


def test_an_address_where_nothing_answers(tmp_path, monkeypatch):
    monkeypatch.setattr(workers, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(ld.InputError, match="No Dask scheduler answers"):
            ld.publish(patients(50), tmp_path / "out", "age", "diagnosis", 3, scheduler=address)


def test_a_worker_killed_halfway_costs_nothing(publish, client, monkeypatch):
    expected, workers, killed = publish("here"), client.run(os.getpid), []

    def kill_one(_, stage, done):
        if stage == "Clustering" and done >= 0.25 and not killed:
            busy = max(workers, key=lambda worker: len(client.processing()[worker]))
            os.kill(workers[busy], getattr(signal, "SIGKILL", signal.SIGTERM))
            killed.append(busy)

    monkeypatch.setattr(Runner, "report", kill_one)
    assert publish("there", scheduler=client) == expected
    assert killed[0] not in client.nthreads()
    client.wait_for_workers(2, timeout=60)
