use super::{SECRET, read};

const BUCKET: &str = "buckets.assets = { reset_after = 1, limit = 1 }\n";

/// Holds a message to `LINE: KEY` and to a piece of the advice that follows.
#[track_caller]
fn assert_says(message: &str, place: &str, advice: &str) {
    assert!(message.starts_with(&format!("gate.toml:{place}: ")) && message.contains(advice), "{message}");
}

#[track_caller]
pub(super) fn fails(toml: &str, place: &str, advice: &str) {
    assert_says(&read(toml).unwrap_err().to_string(), place, advice);
}

#[track_caller]
pub(super) fn warns(toml: &str, place: &str, advice: &str) {
    let warnings = read(toml).unwrap().warnings;
    assert_eq!(warnings.len(), 1, "{warnings:?}");
    assert_says(&warnings[0], place, advice);
}

fn bucket(keys: &str) -> String {
    format!("[buckets.b]\nreset_after = 1\n{keys}")
}

fn route(keys: &str) -> String {
    format!("{BUCKET}[[routes]]\nbuckets = ['assets']\n{keys}\n")
}

#[test]
fn broken_toml() {
    fails("\nlisten = \"127.0.0.1:80", "2: listen", "not valid TOML");
    fails("dialect = “s3”", "1: dialect", "curly quotes");
    fails("workers =\u{a0}2", "1: workers", "invisible space");
    fails("[storage]\ndirectory = \"C:\\data\"", "2: directory", "single quotes");
    fails("```toml\nworkers = 1", "1", "Markdown");
    fails("workers = 1\nworkers = 2", "2: workers", "duplicate");
    fails(&format!("a = {}", "[".repeat(100_000)), "1: a", "not valid TOML");
}

#[test]
fn unknown_keys_and_values() {
    fails(&bucket("file_size_limt = 1"), "3: buckets.b.file_size_limt", "did you mean `file_size_limit`?");
    fails(&bucket("colour = 1"), "3: buckets.b.colour", "expected one of: reset_after, limit,");
    fails("[bucket]", "1: bucket", "did you mean `buckets`?");
    fails("[timeouts]\nworkers = 2", "2: timeouts.workers", "above the first [table]");
    fails("dialect = 'fluxr'", "1: dialect", "did you mean `fluxer`?");
    fails("access_log = false", "1: access_log", r#"one of ["text", "json", "off"], found a boolean"#);
    fails("listen = 80800", "1: listen", "\"127.0.0.1:8080\"");
    fails("workers = 0", "1: workers", "from 1 to 1024, found 0");
    fails("limits.head_size = '1MB'", "1: limits.head_size", "from 8KiB to 256KiB");
}

#[test]
fn buckets() {
    fails("[buckets]\nb = { limit = 1 }", "2: buckets.b", "add reset_after = 60");
    fails("[buckets]\n'a b' = { reset_after = 1 }", "2: buckets.\"a b\"", "letters, digits");
    fails("buckets.b.reset_after = 0", "1: buckets.b.reset_after", "at least 1ms");
    fails("buckets.b.reset_after = '11y'", "1: buckets.b.reset_after", "at most 10 years");
    fails("buckets.b.reset_after = '2M'", "1: buckets.b.reset_after", "\"2m\"");
    for limit in ["0", "-1", "1.5", "nan", "9007199254740992", "'many'", "true"] {
        fails(&bucket(&format!("limit = {limit}")), "3: buckets.b.limit", "from 1 to 9007199254740991");
    }
    fails(&bucket("file_size_limit = '1,5MB'"), "3: buckets.b.file_size_limit", "\"30MB\"");
    fails(&bucket("file_size_limit = '8PiB'"), "3: buckets.b.file_size_limit", "to 9007199254740991B");
    fails(&bucket("max_delay = 5"), "3: buckets.b.max_delay", "algorithm = \"gcra\"");
    fails(&bucket("refund_statuses = [401, 200]"), "3: buckets.b.refund_statuses[1]", "from 300 to 599");
    fails(&bucket("on_exceed = 'pace'"), "3: buckets.b.on_exceed", "algorithm = \"gcra\"");
    fails(&bucket("per = [\n'client',\n'channel_id']"), "5: buckets.b.per[1]", "\"{channel_id}\"");
    fails(&bucket("publish = 'a..b'"), "3: buckets.b.publish", "oprish.info");
    for place in ["effis", "effis.assets", "effis.assets.limit"] {
        let toml = format!("{BUCKET}{}", bucket(&format!("publish = '{place}'")));
        fails(&toml, "4: buckets.b.publish", "collides with effis.assets");
    }
}

#[test]
fn route_options() {
    let http = |keys: &str| route(&format!("{keys}\nstorage.url = 'http://storage'"));
    fails(&http("path = '/'\ntimeouts = 60"), "5: routes[0].timeouts", "table");
    fails(&http("path = '/'\ntimeouts.response = 0"), "5: routes[0].timeouts.response", "at least 1ms");
    fails(&http("path = '/'\ntimeouts.respons = 1"), "5: routes[0].timeouts.respons", "did you mean `response`?");
    fails(&http("path = '/'\ntimeouts.idle = 1"), "5: routes[0].timeouts.idle", "move this to [timeouts]");
    fails(&http("path = '/'\nencoded_slash = true"), "5: routes[0].encoded_slash", r#"["either", "keep"]"#);
    fails(&http("path = '/a%2Fb'"), "4: routes[0].path", r#"encoded_slash = "keep""#);
    fails(&http("path = '/a%2F..'\nencoded_slash = 'keep'"), "4: routes[0].path", "no request can match");
    fails(&route("path = '/'\nencoded_slash = 'keep'"), "5: routes[0].encoded_slash", "reads %2F as a slash");
    fails("[storage]\ndirectory = 'data'\nrewrite_destination = true", "3: storage.rewrite_destination", "`url`");
}

#[test]
fn routes() {
    fails("[routes]\npath = '/'", "1: routes", "double brackets");
    fails("[[routes]]\npath = '/'", "1: routes[0]", "[] to pass unmetered");
    fails(&route(""), "2: routes[0]", "add path =");
    fails(&format!("{BUCKET}[[routes]]\npath = '/'\nbuckets = ['asets']"), "4: routes[0].buckets[0]", "mean `assets`?");
    fails(&route("path = '/'").replace("['assets']", "['assets', 'assets']"), "3: routes[0].buckets[1]", "twice");
    let paths = [
        ("up", "starts with /"),
        ("/a?b", "path alone"),
        ("/*/a", "last segment"),
        ("/*.png", "last segment"),
        ("/a{b}", "whole segment"),
        ("/{a=}", "whole segment"),
        ("/:id", "{id}"),
        ("/{a}/{a}", "twice"),
        ("/a/..", "no request can match"),
    ];
    for (path, advice) in paths {
        fails(&route(&format!("path = '{path}'")), "4: routes[0].path", advice);
    }
    fails(&route("path = '/'\nhost = 'a.test:80'"), "5: routes[0].host", "without scheme, port");
    fails(&route("path = '/'\nmethods = ['GET, PUT']"), "5: routes[0].methods[0]", "one by one");
    fails(&route("path = '/'\nmethods = []"), "5: routes[0].methods", "empty");
    let keyed = route("path = '/{other}'").replace("limit = 1", "per = ['{id}']");
    fails(&keyed, "3: routes[0].buckets[0]", "add {id} to the path");
    fails(&bucket("global = true\nper = ['{id}']"), "5: routes[0]", "global = false");
    assert!(read("# no routes").unwrap_err().to_string().starts_with("gate.toml: `routes` is missing"));
}

#[test]
fn storage_and_services() {
    fails("[storage]\ndirectory = 'd'\nurl = 'http://s'", "3: storage.url", "remove one");
    fails("[storage]", "1: storage", "directory = \"data\"");
    fails("storage.url = '127.0.0.1:9000'", "1: storage.url", "http://");
    fails("storage.directory = 'http://s'", "1: storage.directory", "url =");
    fails("storage = { directory = 'd', rewrite_host = true }", "1: storage.rewrite_host", "only to `url`");
    fails("tls = { cert = 'c.pem', key = 'k.pem' }", "1: tls.cert", "/etc/gate/c.pem cannot be read");
    fails("[redis]\nurl = 'redis://a'\nshards = ['redis://b']", "3: redis.shards", "remove one");
    fails("redis.shards = ['redis://a', 'redis://a']", "1: redis.shards[1]", "twice");
    fails("redis.sentinel.nodes = ['redis://a']", "1: redis.sentinel", "add master =");
    fails("redis = { url = 'redis://a', prefix = '{a}' }", "1: redis.prefix", "braces");
    fails("admin.listen = '127.0.0.1:8080'", "1: admin.listen", "another port");
    fails("admin.api_key = ''", "1: admin.api_key", "is empty");
    fails("admin.api_key = '${EMPTY}'", "1: admin.api_key", "give ${EMPTY} a value");
    fails("admin.api_key = '${UNSET}'", "1: admin.api_key", "UNSET is not set");
    fails("cors = { origins = '*', credentials = true }", "1: cors.credentials", "list origins");
    for origin in ["app.example", "https://app.example/page", "https://*.example"] {
        fails(&format!("cors.origins = ['{origin}']"), "1: cors.origins[0]", "https://app.example");
    }
    fails("endpoints.me = '/rate_limits/'", "1: endpoints", "same path");
}

#[test]
fn clients_and_tiers() {
    fails("client.key = ['jwt']", "1: client.key[0]", "add jwt =");
    fails("client.key = ['cookie']", "1: client.key[0]", "header:NAME");
    fails("client.key = ['header:']", "1: client.key[0]", "header:X-API-Key");
    fails("client.trusted_proxies = ['10.0.0.0/33']", "1: client.trusted_proxies[0]", "10.0.0.0/8");
    for name in ["Host", "connection", "content-length", "x_bytegate_client"] {
        fails(&format!("client.ip_header = '{name}'"), "1: client.ip_header", "has another purpose");
    }
    let asks = "client = { key = ['auth'], auth = { url = 'http://app', user_header = 'x-who' }, ip_header = 'X-Who' }";
    fails(asks, "1: client.ip_header", "has another purpose");
    fails("shutdown_delay = 5", "1: shutdown_delay", "goes under [timeouts]");
    fails("client.ip_header = 'x-real-ip:'", "1: client.ip_header", "not the name of a header");
    fails("client.proxy_protocol = true", "1: client.proxy_protocol", "list yours in trusted_proxies");
    fails("client.jwt.secret = '${EMPTY}'", "1: client.jwt.secret", "is empty");
    fails("client.jwt.secret = '-----BEGIN PUBLIC KEY-----'", "1: client.jwt.secret", "write public_key");
    fails("client.jwt.public_key = '-----BEGIN RSA PRIVATE KEY-----'", "1: client.jwt.public_key", "-pubout");
    fails("client.jwt.public_key = '-----BEGIN PUBLIC KEY-----'", "1: client.jwt.public_key", "in PEM");
    fails("tiers.a.clients = ['42']", "1: tiers.a.clients[0]", "jwt:USER");
    fails("tiers.a.clients = 'ip:::1'\ntiers.b.clients = 'ip:::1/128'", "2: tiers.b.clients", "also in tier \"a\"");
    let tier = |keys| format!("{BUCKET}[tiers.a]\n{keys}");
    fails(&tier("buckets.assets.per = []"), "3: tiers.a.buckets.assets.per", "set it in [buckets]");
    fails(&tier("exempt = true\nbuckets.assets.limit = 2"), "4: tiers.a.buckets.assets", "also exempt");
}

#[test]
fn no_error_quotes_a_secret() {
    let mistakes = [
        "admin.api_key = hunter2",
        "admin.api_key = 'hunter2",
        "admin.api_key = ' hunter2'",
        "admin.api_key = 'hunter2${'",
        "admin.api_key = 'a${hunter2!}'",
        "admin = { api_key = 'hunter2', lisen = 1 }",
        "client.jwt = 'hunter2'",
        "tiers.a.clients = ['heder:hunter2']",
        "redis.url = 'rediz://:hunter2@a'",
        "storage.url = 'http://a:hunter2@b'",
        "tls = { cert = '${SECRET}', key = '-----BEGIN hunter2' }",
        "tls = { cert = '-----BEGIN', key = 'MIGHAgEA/hunter2' }",
        "tls = { cert = '-----BEGIN', key = '''\nMIGHAgEA\nhunter2==\n''' }",
        r#"client.jwt.jwks_file = '{"keys":[{"kty":"oct","k":"hunter2"}]}'"#,
        "workers = '${SECRET}'",
        "dialect = '${SECRET}'",
    ];
    for toml in mistakes {
        let error = read(toml).unwrap_err();
        assert!(!format!("{error} {error:?}").contains(SECRET), "{error}");
    }
}

#[test]
fn what_is_probably_not_meant_gets_a_warning() {
    let used = route("path = '/*'");
    warns(BUCKET, "1: buckets.assets", "no route uses");
    warns(&used.replace(", limit = 1", ""), "1: buckets.assets", "limits nothing");
    warns(
        &used.replace(" }", ", algorithm = 'gcra', on_exceed = 'pace' }"),
        "1: buckets.assets.on_exceed",
        "only bytes",
    );
    warns(&format!("{used}[[routes]]\npath = '/a'\nbuckets = []"), "5: routes[1]", "routes[0] on line 2 comes first");
    warns(&route("path = '/'\nmethods = ['PSOT']"), "5: routes[0].methods[0]", "did you mean `POST`?");
    warns("client.key = ['ip', 's3']", "1: client.key[1]", "put \"ip\" last");
    warns("client.key = ['s3']", "2: routes[0]", "the embedded store verifies no access key");
    warns(&format!("tiers.a.exempt = ['asset']\n{used}"), "1: tiers.a.exempt[0]", "did you mean `assets`?");
    warns("client.jwt.secret = 's'", "1: client.jwt", "is not used");
    warns("client.trusted_proxies = ['0.0.0.0/0']", "1: client.trusted_proxies[0]", "trusts everyone");
    let both = "client = { key = ['header:x-id'], trusted_proxies = ['::1'], ip_header = 'x-id' }";
    warns(both, "1: client.ip_header", "also in `key`");
    warns("client.ip_header = 'X-Real-IP'", "1: client.ip_header", "trusted_proxies");
    warns("tiers.a.clients = ['jwt:1', 'jwt:2']", "1: tiers.a.clients[0]", "no request is named this way");
    let shared = used.replace(" }", ", per = [] }");
    warns(
        &format!("tiers.a.buckets.assets.reset_after = 2\n{shared}"),
        "1: tiers.a.buckets.assets",
        "share this counter",
    );
}

#[test]
fn a_name_that_can_be_invented_needs_an_address_bucket_behind_it() {
    for key in ["s3", "header:X-Key"] {
        let open = format!("client.key = ['{key}']\n{}", route("path = '/*'\nstorage.url = 'http://s'"));
        let backed = |keys| format!("buckets.all = {{ reset_after = 1, limit = 9, global = true, {keys} }}\n{open}");
        warns(&open, "3: routes[0]", "per = [\"ip\"]");
        warns(&backed("per = ['ip', 'client']"), "4: routes[0]", "per = [\"ip\"]");
        warns(&backed("per = ['ip'], shadow = true"), "4: routes[0]", "per = [\"ip\"]");
        assert_eq!(read(&backed("per = ['ip']")).unwrap().warnings, [""; 0]);
    }
}
