"""A real OpenID provider, and keys and tokens in the shapes that the hosted ones document."""

import base64
import datetime
import json
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization

from support.gate import example
from support.http1 import Connection
from support.logins import SECRET, Signer, bearer, login_config, outcome, token
from support.ports import free_port
from support.storage import answer
from support.waiting import eventually, wait_until


def test_oidc_provider_rotates_its_keys_under_load(bytegate, storage, spawn):
    port = free_port()
    spawn(["node", Path(__file__).with_name("provider.cjs"), port]).wait_for_port(port)

    def call(method: str, target: str, body: str = "", headers=()):
        with Connection(("127.0.0.1", port)) as connection:
            return connection.request(method, target, body.encode(), headers)

    def issue(number: int, extra: str = "") -> dict[str, str]:
        basic = base64.b64encode(f"c{number}:secret".encode()).decode()
        headers = {"Authorization": f"Basic {basic}", "Content-Type": "application/x-www-form-urlencoded"}
        return bearer(call("POST", "/token", f"grant_type=client_credentials{extra}", headers).json()["access_token"])

    found = call("GET", "/.well-known/openid-configuration").json()
    config = example(
        "logins",
        client={"jwt": {"jwks_url": found["jwks_uri"], "issuer": found["issuer"]}},
        buckets={"addresses": {"limit": 10**6}},
    )
    gate = bytegate(config.replace('"directory" = "data"', f'"url" = "{storage.url}"'), admin=True)
    before = issue(0)
    quotas = [gate.put("/attachments/a", headers=it).number("x-ratelimit-byte-max") for it in (before, issue(1))]
    assert quotas == [100 * 10**9, 10**9]
    assert outcome(gate, storage, issue(1, "&resource=https://other.example"), "/attachments/a") == "wrong_audience"

    done = threading.Event()

    def upload(number: int) -> list[int]:
        statuses = []
        with gate.connect() as connection:
            while not done.is_set() and len(statuses) < 20_000:
                headers = issue(number)
                statuses += [connection.request("PUT", "/attachments/a", b"hello", headers).status for _ in range(5)]
        return statuses

    with ThreadPoolExecutor(4) as pool:
        results = pool.map(upload, range(4))
        try:
            storage.started(100)
            call("POST", "/keys?old=keep")
            wait_until(lambda: gate.metric("bytegate_jwks_fetches_total") >= 2, "the new key to be fetched")
            storage.started(len(storage.requests) + 200)
        finally:
            done.set()
    assert {status for statuses in results for status in statuses} == {200}
    assert {request.headers["x-bytegate-client"] for request in storage.requests} == {f"jwt:c{n}" for n in range(4)}
    assert outcome(gate, storage, before, "/attachments/a") == "jwt:c0"

    call("POST", "/keys")
    after = issue(0)
    eventually(lambda: outcome(gate, storage, after, "/attachments/a"), "jwt:c0")
    assert outcome(gate, storage, before, "/attachments/a") == "unknown_key"
    assert gate.metric("bytegate_jwks_fetches_total") == gate.metric("bytegate_jwks_fetches_total", result="ok") <= 4


COGNITO = {"audience": "app", "audience_claim": ["aud", "client_id"], "tier_claim": "cognito:groups"}
KEYCLOAK = {"audience": "web", "audience_claim": "azp", "tier_claim": "resource_access.files.example.roles"}
FIREBASE = {"require_claims": {"firebase.sign_in_provider": ["password", "google.com"]}, "tier_claim": "plan"}
SUPABASE = {"audience": "authenticated", "require_claims": {"is_anonymous": False}, "tier_claim": "app_metadata.plan"}
AUTH0 = {"audience": "api", "tier_claim": "https://example.com/app_metadata.plan"}
SHAPES = {
    "cognito access": (COGNITO, {"client_id": "app", "cognito:groups": ["x", "pro"]}, {"client_id": "other"}),
    "cognito id": (COGNITO, {"aud": "app", "cognito:groups": ["pro"]}, {"aud": "other"}),
    "keycloak": (
        KEYCLOAK,
        {"aud": "account", "azp": "web", "resource_access": {"files.example": {"roles": ["pro"]}}},
        {"azp": "other"},
    ),
    "firebase": (
        FIREBASE,
        {"firebase": {"sign_in_provider": "password"}, "plan": "pro"},
        {"firebase": {"sign_in_provider": "anonymous"}},
    ),
    "supabase": (
        SUPABASE,
        {"aud": "authenticated", "is_anonymous": False, "app_metadata": {"plan": "pro"}},
        {"is_anonymous": True},
    ),
    "auth0": (
        AUTH0,
        {"aud": ["api", "https://t/userinfo"], "https://example.com/app_metadata": {"plan": "pro"}},
        {"aud": ["https://t/userinfo"]},
    ),
    "scopes": (
        {"require_claims": {"scope": "upload"}, "tier_claim": "plan"},
        {"scope": "openid upload", "plan": "pro"},
        {"scope": "uploads"},
    ),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_claims_as_providers_write_them(bytegate, storage, shape):
    rules, claims, spoilt = SHAPES[shape]
    tiers = {"pro": {"buckets": {"uploads": {"limit": 7}}}}
    gate = bytegate(login_config({"key": ["jwt"], "jwt": {"secret": SECRET} | rules}, tiers=tiers))
    claims = claims | {"sub": "auth0|42"}
    assert gate.put("/a", headers=bearer(token(claims))).number("x-ratelimit-max") == 7
    assert storage.requests[0].headers["x-bytegate-client"] == "jwt:auth0|42"
    assert outcome(gate, storage, bearer(token(claims | spoilt))) in ("wrong_audience", "wrong_claim")


def test_two_issuers_with_one_subject_have_two_counters(bytegate, storage):
    rules = {"secret": SECRET, "issuer": ["https://a", "https://b"]}
    assert 'claim = ["iss", "sub"]' in bytegate(login_config({"key": ["jwt"], "jwt": rules})).stderr
    gate = bytegate(
        login_config({"key": ["jwt"], "jwt": rules | {"claim": ["iss", "sub"]}}, {"uploads": {"limit": 1}}), admin=True
    )
    assert 'claim = ["iss", "sub"]' not in gate.stderr
    users = [bearer(token({"iss": issuer, "sub": "42"})) for issuer in rules["issuer"]]
    assert [gate.put("/a", headers=user).status for user in users * 2] == [200, 200, 429, 429]
    assert gate.api("reset", client="jwt:https://b#42").status == 200
    assert [gate.put("/a", headers=user).status for user in users] == [429, 200]


def respelt(text: str, change) -> str:
    return change(base64.urlsafe_b64decode(text + "==")).decode()


@pytest.mark.parametrize("origin", ["jwks_url", "jwks_file"])
def test_keys_as_providers_write_them(bytegate, storage, keys, tmp_path, origin):
    def signed(data: bytes) -> bytes:
        return base64.urlsafe_b64encode(b"\0" + data).rstrip(b"=")

    zero, padded, curve, edwards = (
        Signer("zero"),
        Signer("padded"),
        Signer("curve", "ES256"),
        Signer("edwards", "EdDSA"),
    )
    while (short := Signer("short", "ES256")).key.public_key().public_numbers().x >= 2**248:
        pass
    entries = [
        {"kty": "RSA", "use": "enc", "alg": "RSA-OAEP", "kid": "zero", "n": "AQAB", "e": "AQAB"},
        zero.jwk | {name: respelt(zero.jwk[name], signed) for name in "ne"},
        padded.jwk | {"n": respelt(padded.jwk["n"], base64.b64encode), "x5c": ["..."], "issuer": "https://a"},
        curve.jwk | {"x": respelt(curve.jwk["x"], signed), "key_ops": ["verify"], "ext": True},
        short.jwk | {"x": respelt(short.jwk["x"], lambda data: base64.urlsafe_b64encode(data.lstrip(b"\0")))},
        edwards.jwk | {"alg": "Ed25519"},
        None,
    ]
    document = json.dumps({"keys": entries}).encode()
    keys.handler = answer(200, [document[:100], document[100:]])
    (tmp_path / "jwks.json").write_bytes(document)
    place = keys.jwks_url if origin == "jwks_url" else tmp_path / "jwks.json"
    gate = bytegate(login_config({"key": ["jwt"], "jwt": {origin: place}}))
    signers = [zero, padded, curve, short, edwards]
    assert {signer.kid: outcome(gate, storage, signer.bearer()) for signer in signers} == {
        it.kid: "jwt:42" for it in signers
    }


def test_firebase_publishes_certificates_by_key_id(bytegate, storage, keys, first, second):
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "securetoken.system.gserviceaccount.com")])
    day = datetime.datetime(2020, 1, 1)
    certificate = (
        x509.CertificateBuilder(name, name, first.key.public_key(), 1, day, day)
        .add_extension(x509.BasicConstraints(False, None), critical=True)
        .add_extension(x509.KeyUsage(True, *[False] * 8), critical=True)
        .add_extension(x509.ExtendedKeyUsage([x509.ExtendedKeyUsageOID.CLIENT_AUTH]), critical=True)
        .sign(second.key, hashes.SHA256())
    )
    keys.handler = answer(
        200, json.dumps({"first": certificate.public_bytes(serialization.Encoding.PEM).decode()}).encode()
    )
    gate = bytegate(login_config({"key": ["jwt"], "jwt": {"jwks_url": keys.jwks_url}}))
    assert outcome(gate, storage, first.bearer()) == "jwt:42"
    assert outcome(gate, storage, second.bearer(kid="first")) == "bad_signature"
