"""`watch = true`, and the metrics of reloads."""

import ssl
import time
from datetime import UTC, datetime

import trustme
from cryptography import x509

from support.certificates import Certificates
from support.gate import one_bucket, settings
from support.process import run
from support.waiting import eventually

WATCH = settings(watch=True)
SUCCESSFUL = "bytegate_config_last_reload_successful"
LOADED_AT = "bytegate_config_last_reload_success_timestamp_seconds"
EXPIRY = "bytegate_tls_certificate_expiry_timestamp_seconds"
# Longer than a change takes to be noticed.
LONG_ENOUGH = 4


def limit(gate) -> int:
    return gate.put("/a").number("x-ratelimit-max")


def served_certificate(gate) -> bytes:
    return ssl.PEM_cert_to_DER_cert(ssl.get_server_certificate(gate.address))


def test_a_swapped_symlink_is_followed_and_a_reload_switches_watching(bytegate, storage):
    gate = bytegate(one_bucket(limit=1000))

    def publish(version: str, text: str) -> None:
        """As the kubelet updates a ConfigMap."""
        (gate.folder / version).mkdir()
        (gate.folder / version / "config.toml").write_text(text)
        (gate.folder / "..data_tmp").symlink_to(version)
        (gate.folder / "..data_tmp").rename(gate.folder / "..data")

    text = gate.config.read_text()
    publish("..1", WATCH + text)
    gate.config.unlink()
    gate.config.symlink_to("..data/config.toml")
    assert gate.reload()

    publish("..2", text.replace('"limit" = 1000', '"limit" = 2000'))
    gate.wait_for_log("configuration reloaded", 2)
    assert limit(gate) == 2000

    publish("..3", WATCH + text)
    time.sleep(LONG_ENOUGH)
    assert limit(gate) == 2000


def test_a_file_that_is_valid_before_it_is_whole_is_waited_for(bytegate, storage):
    routes = '[[routes]]\npath = "/first"\nbuckets = []\n', '[[routes]]\npath = "/second"\nbuckets = []\n'
    gate = bytegate(WATCH + "".join(routes))
    gate.write_config(WATCH + routes[0])
    time.sleep(1)
    with gate.config.open("a") as file:
        file.write(routes[1] + '[[routes]]\npath = "/third"\nbuckets = []\n')
    gate.wait_for_log("configuration reloaded")
    assert [gate.get(path).status for path in ("/second", "/third")] == [200, 200]
    assert gate.stderr.count("reload") == 1


def test_a_certificate_and_its_key_are_renewed_one_after_the_other(bytegate, storage, tmp_path):
    files = Certificates(tmp_path / "tls")
    renewed = Certificates(tmp_path / "renewed", beside=files)
    gate = bytegate(WATCH + one_bucket(limit=9), tls=files)
    files.cert.write_bytes(renewed.cert.read_bytes())
    time.sleep(1)
    files.key.write_bytes(renewed.key.read_bytes())
    gate.wait_for_log("configuration reloaded")
    assert served_certificate(gate) == ssl.PEM_cert_to_DER_cert(renewed.cert.read_text())
    assert "reload failed" not in gate.stderr


def test_a_failure_is_logged_once_and_mended_by_a_file_that_only_it_names(bytegate, storage, certificates):
    gate = bytegate(WATCH + one_bucket(limit=1000), admin=True)
    started = gate.metric(LOADED_AT)
    gate.write_config(WATCH + settings(tls={"cert": certificates.cert, "key": "key.pem"}) + one_bucket(limit=2000))
    gate.wait_for_log("reload failed.*key.pem")
    time.sleep(LONG_ENOUGH)
    assert (gate.stderr.count("reload failed"), limit(gate)) == (1, 1000)
    assert (gate.metric(SUCCESSFUL), gate.metric(LOADED_AT)) == (0, started)

    (gate.folder / "key.pem").write_bytes(certificates.key.read_bytes())
    eventually(lambda: gate.metric(SUCCESSFUL), 1)
    assert started + LONG_ENOUGH < gate.metric(LOADED_AT) <= time.time()
    assert served_certificate(gate) == ssl.PEM_cert_to_DER_cert(certificates.cert.read_text())


def test_undoing_a_bad_change_clears_the_failure(bytegate):
    gate = bytegate(WATCH + one_bucket(limit=9), admin=True)
    sound = gate.config.read_text()
    gate.config.write_text("not TOML")
    eventually(lambda: gate.metric(SUCCESSFUL), 0)
    gate.config.write_text(sound)
    eventually(lambda: gate.metric(SUCCESSFUL), 1)


def test_a_certificate_that_has_expired_or_is_cut_short_is_named(bytegate, tmp_path):
    files = Certificates(tmp_path / "tls")
    gate = bytegate(one_bucket(limit=9, reset_after=600), tls=files)
    assert "warning" not in gate.stderr
    expired = trustme.CA().issue_cert("localhost", not_after=datetime(2020, 1, 2, tzinfo=UTC))
    expired.cert_chain_pems[0].write_to_path(files.cert)
    expired.private_key_pem.write_to_path(files.key)
    assert gate.reload() and "tls.cert: expired at 2020-01-02T00:00:00Z" in gate.stderr
    files.cert.write_text(files.cert.read_text()[:200])
    assert not gate.reload() and "is cut short" in gate.stderr


def test_the_expiry_is_that_of_the_certificate_being_served(bytegate, tmp_path):
    files = Certificates(tmp_path / "tls")

    def expiry() -> float:
        return x509.load_pem_x509_certificate(files.cert.read_bytes()).not_valid_after_utc.timestamp()

    before, first = time.time(), expiry()
    gate = bytegate(one_bucket(limit=9), tls=files, admin=True)
    assert (gate.metric(SUCCESSFUL), gate.metric(EXPIRY)) == (1, first)
    assert before <= gate.metric(LOADED_AT) <= time.time()

    # Self-signed and marked as an authority, as many are.
    new_key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", tmp_path / "key.pem"]
    run(["openssl", "req", "-x509", *new_key, "-subj", "/CN=localhost", "-days", 7, "-out", files.cert], check=True)
    assert not gate.reload()
    assert (gate.metric(SUCCESSFUL), gate.metric(EXPIRY)) == (0, first)
    files.key.write_bytes((tmp_path / "key.pem").read_bytes())
    assert gate.reload()
    assert gate.metric(EXPIRY) == expiry() != first
    checked = run(["promtool", "check", "metrics"], input=gate.admin("GET", "/metrics").text)
    assert (checked.returncode, checked.stdout + checked.stderr) == (0, "")

    assert f"\n{EXPIRY} " not in bytegate(one_bucket(limit=9), admin=True).admin("GET", "/metrics").text
