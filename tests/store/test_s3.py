"""Against moto's S3 server, on loopback."""

import json

import dask.dataframe as dd
import pytest
import s3fs
from click.testing import CliRunner
from moto.server import ThreadedMotoServer
from numpy.testing import assert_allclose
from support import assert_small

import dask_crossed as dc
from dask_crossed.cli.commands import main


@pytest.fixture(scope="module")
def options():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("AWS_DEFAULT_REGION", "us-east-1")
        patch.setenv("NO_PROXY", "127.0.0.1")
        server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
        server.start()
        endpoint = "http://127.0.0.1:{1}".format(*server.get_host_and_port())
        options = {"key": "dummy", "secret": "dummy", "endpoint_url": endpoint}
        s3fs.S3FileSystem(**options).mkdir("lake")
        yield options
        server.stop()


def test_parquet(small, options):
    frame = dd.from_pandas(small, npartitions=3)
    both = dd.concat([frame.assign(year=2023), frame.assign(year=2024)])
    both.to_parquet("s3://lake/ratings", partition_on="year", storage_options=options)
    for path in ("s3://lake/ratings", "s3://lake/ratings/*/*.parquet"):
        filters = [("year", "==", 2024), ("value", "<", 99)]
        assert_small(dc.fit(dc.read(path, filters=filters, storage_options=options)))
    assert_small(dc.fit(dd.read_parquet("s3://lake/ratings/year=2023", storage_options=options)))
    arguments = ["s3://lake/ratings", "--filter", "year == 2023", "--save", "s3://lake/nightly"]
    result = CliRunner().invoke(main, ["fit", *arguments, "--storage-options", json.dumps(options)])
    assert "107 records" in result.stdout
    assert_small(dc.load("s3://lake/nightly", storage_options=options))


@pytest.mark.parametrize("name", ["a.csv", "a.csv.gz"])
def test_text(small, options, name):
    small.to_csv(f"s3://lake/{name}", index=False, storage_options=options)
    assert_small(dc.fit(dc.read(f"s3://lake/{name}", storage_options=options, blocksize=400)))


def test_saving_over_a_model(small, model, options, strategy):
    path = f"s3://lake/models/{strategy}"
    dc.fit(small[:80]).save(path, storage_options=options)
    dc.fit(small, strategy=strategy).save(path, storage_options=options)
    assert_allclose(dc.load(path, storage_options=options).predict(small), model.predict(small))
    assert len(s3fs.S3FileSystem(**options).ls(path, refresh=True)) == 2
    with pytest.raises(dc.CrossedError, match="not a saved model"):
        model.save("s3://lake/models", storage_options=options)


def test_a_missing_bucket(options):
    with pytest.raises(dc.CrossedError, match="s3://absent/data"):
        dc.read("s3://absent/data", storage_options=options)
