"""Against moto's S3 server, on loopback."""

import json
import socket
from contextlib import nullcontext

import dask.dataframe as dd
import deltalake
import pandas as pd
import pytest
import s3fs
from click.testing import CliRunner
from moto.server import ThreadedMotoServer
from numpy.testing import assert_allclose
from support import DATA, assert_small

import dask_crossed as dc
from dask_crossed.cli.commands import main
from dask_crossed.store.targets import Target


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


@pytest.fixture
def s3(options):
    return s3fs.S3FileSystem(**options, use_listings_cache=False)


@pytest.mark.parametrize("out", ["scores-*.csv", "run[1]"])
@pytest.mark.parametrize("fails", [False, True])
def test_output_touches_its_literal_path_only(small, options, s3, out, fails, tmp_path):
    folder = f"lake/{tmp_path.name}"
    others = [f"{folder}/run1/part.0.parquet", f"{folder}/scores-1.csv"]
    s3.pipe(dict.fromkeys(others, b"mine"))
    # The bad label is found only once the writing has begun.
    numbered = small.assign(row=small["row"].str[1:].astype(int))
    dc.fit(numbered).save(tmp_path / "model")
    (small if fails else numbered).to_csv(tmp_path / "pairs.csv", index=False)
    arguments = [str(tmp_path / "model"), str(tmp_path / "pairs.csv"), "-o", f"s3://{folder}/{out}"]
    result = CliRunner().invoke(
        main, ["predict", *arguments, "--storage-options", json.dumps(options)]
    )
    assert result.exit_code == fails
    written = [] if fails else [f"{folder}/{out}{'' if 'csv' in out else '/part.0.parquet'}"]
    assert s3.find(folder) == sorted(others + written)


def test_saving_under_a_name_like_a_pattern(small, model, options, s3, strategy):
    folder = f"lake/patterns-{strategy}"
    model.save(f"s3://{folder}/mv", storage_options=options)
    for _ in range(2):
        dc.fit(small, strategy=strategy).save(f"s3://{folder}/m[v1]", storage_options=options)
    for name in ("mv", "m[v1]"):
        assert_small(dc.load(f"s3://{folder}/{name}", storage_options=options))
        assert len(s3.ls(f"{folder}/{name}")) == 2


@pytest.mark.parametrize("arrives", [False, True])
def test_a_save_tells_truly_what_became_of_the_manifest(
    small, model, options, arrives, monkeypatch
):
    def lose_the_reply(target, data):
        if arrives or target.name != "model.json":
            write(target, data)
        if target.name == "model.json":
            raise ConnectionResetError("reset")

    path, write = f"s3://lake/unsure-{arrives}", Target.write
    dc.fit(small[:80]).save(path, storage_options=options)
    monkeypatch.setattr(Target, "write", lose_the_reply)
    with nullcontext() if arrives else pytest.raises(dc.CrossedError, match="there is intact"):
        model.save(path, storage_options=options)
    assert dc.load(path, storage_options=options).design.n == (107 if arrives else 80)


def test_no_bucket_is_made(model, options, s3):
    with pytest.raises(dc.CrossedError, match="bucket does not exist"):
        model.save("s3://lkae/model", storage_options=options)
    for out in ("s3://lkae/a.csv", "s3://lkae/a"):
        arguments = ["simulate", out, "-n", "9", "--storage-options", json.dumps(options)]
        assert "bucket does not exist" in CliRunner().invoke(main, arguments).stderr
    assert s3.ls("") == ["lake"]


def test_through_a_cache(small, model, options, strategy, tmp_path):
    path = f"simplecache::s3://lake/cached-{strategy}"
    chained = {"s3": options, "simplecache": {"cache_storage": str(tmp_path)}}
    for records in (small[:80], small):
        dc.fit(records, strategy=strategy).save(path, storage_options=chained)
        assert dc.load(path, storage_options=chained).design.n == len(records)
    assert_allclose(dc.load(path, storage_options=chained).predict(small), model.predict(small))


def test_an_unreachable_endpoint(model, options, monkeypatch):
    monkeypatch.setattr(s3fs.S3FileSystem, "retries", 1)
    with socket.socket() as closed:  # ours, and never listening
        closed.bind(("127.0.0.1", 0))
        away = options | {
            "endpoint_url": f"http://127.0.0.1:{closed.getsockname()[1]}",
            "config_kwargs": {"retries": {"max_attempts": 0}},
        }
        for use in (model.save, dc.load, dc.read):
            with pytest.raises(dc.CrossedError, match=r"Could not connect.*Check the address"):
                use("s3://lake/x", storage_options=away)


@pytest.fixture(scope="module")
def delta_table(options, tmp_path_factory):
    folder, small = tmp_path_factory.mktemp("table"), pd.read_csv(DATA / "small.csv")
    deltalake.write_deltalake(folder, small.assign(value=0.0))
    deltalake.write_deltalake(folder, small[:50], mode="overwrite")
    deltalake.write_deltalake(folder, small[50:], mode="append")
    s3fs.S3FileSystem(**options).put(f"{folder}/", "lake/table", recursive=True)
    return [uri.rpartition("/")[2] for uri in deltalake.DeltaTable(folder).file_uris()]


@pytest.mark.parametrize("style", ["plain", "unset", "nested", "profile"])
def test_a_delta_table(delta_table, options, style, tmp_path, monkeypatch):
    endpoint, region = {"endpoint_url": options["endpoint_url"]}, {"region_name": "us-east-1"}
    keys = {"aws_access_key_id": "dummy", "aws_secret_access_key": "dummy"}
    (tmp_path / "config").write_text(
        "[profile night]\nregion = us-east-1\n" + "".join(f"{k} = {v}\n" for k, v in keys.items())
    )
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(tmp_path / "absent"))
    given = {
        "plain": options | {"client_kwargs": region},
        "unset": options
        | {"token": None, "profile": None, "client_kwargs": None, "config_kwargs": region},
        "nested": {"key": None, "client_kwargs": keys | endpoint | region},
        "profile": endpoint | {"profile": "night"},
    }[style]

    def checked(path, storage_options, real=deltalake.DeltaTable):
        """The server takes any credentials, so they are checked on their way to it."""
        place = {"aws_endpoint_url": options["endpoint_url"], "aws_region": "us-east-1"}
        assert storage_options == keys | place | {"aws_allow_http": "true"}
        return real(path, storage_options=storage_options)

    with monkeypatch.context() as patch:
        patch.setattr(deltalake, "DeltaTable", checked)
        frame = dc.read("s3://lake/table", storage_options=given)
    assert_small(dc.fit(frame))


def test_the_files_of_a_delta_table(delta_table, options):
    options = options | {"client_kwargs": {"region_name": "us-east-1"}}
    current = [f"s3://lake/table/{name}" for name in delta_table]
    assert_small(dc.fit(dc.read(current, storage_options=options)))
    everything = [f"s3://{f}" for f in s3fs.S3FileSystem(**options).glob("lake/table/*.parquet")]
    for read in (dc.read, dd.read_parquet):
        with pytest.raises(dc.CrossedError, match="Delta's format"):
            dc.fit(read(everything, storage_options=options))


def test_updating_a_model_in_its_own_folder(small, options):
    path, day = "s3://lake/models/nightly", "s3://lake/day.csv"
    model = dc.lmer("value ~ (1 | row) + (1 | col)", small[::2])
    model.save(path, storage_options=options)
    small[1::2].to_csv(day, index=False, storage_options=options)
    later = dc.read(day, storage_options=options)
    dc.load(path, storage_options=options).update(later).save(path, storage_options=options)
    saved = dc.load(path, storage_options=options)
    assert_allclose(saved.predict(small), model.update(small[1::2]).predict(small))
