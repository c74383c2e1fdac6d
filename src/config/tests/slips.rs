use super::mistakes::{fails, warns};
use super::{SECRET, read};

fn bucket(keys: &str) -> String {
    format!("buckets.b = {{ {keys} }}\nroutes = [{{ path = '/*', buckets = ['b'] }}]\n")
}

fn saved_bucket(keys: &str) -> String {
    bucket(keys) + "state = 'state'"
}

#[track_caller]
fn is_quiet(toml: &str) {
    assert_eq!(read(toml).unwrap().warnings, [""; 0]);
}

#[test]
fn paths_that_only_a_shell_would_expand() {
    warns("storage.directory = '~/uploads'", "1: storage.directory", r#"write "${HOME}/uploads""#);
    warns("storage.directory = '$HOME/uploads'", "1: storage.directory", r#"write "${HOME}/uploads""#);
    warns("state = '/srv/$APP/state'", "1: state", r#"write "/srv/${APP}/state""#);
    warns("state = '$data_dir/state'", "1: state", r#"write "${data_dir}/state""#);
    for path in ["~ann/state", "${UNSET:-~/state}", "$(pwd)/state"] {
        warns(&format!("state = '{path}'"), "1: state", "write the whole path");
    }
    assert_eq!(read("state = '${UNSET:-false}'").unwrap().ledger.state, None);
    fails("tls = { cert = '~/c.pem', key = 'k.pem' }", "1: tls.cert", r#"write "${HOME}/c.pem""#);
    is_quiet("storage.directory = '${SEVEN}/a~/cost$5/$${A}'");
}

#[test]
fn a_variable_without_braces_is_not_quoted() {
    for (toml, place) in
        [("admin.api_key = '$HUNTER2'", "admin.api_key"), ("redis.url = 'redis://:$HUNTER2@a'", "redis.url")]
    {
        warns(toml, &format!("1: {place}"), "write ${NAME}");
        assert!(!read(toml).unwrap().warnings[0].to_lowercase().contains(SECRET));
    }
    warns("admin.api_key = '$api_key'", "1: admin.api_key", "write ${NAME}");
    warns("admin.api_key = '$(cat key)'", "1: admin.api_key", "write ${NAME}");
    fails("listen = ':$PORT'", "1: listen", "write ${NAME}");
    is_quiet("admin.api_key = '$2b$12$Ab/x$XYZ$Q'");
}

#[test]
fn milliseconds_where_seconds_are_read() {
    warns("redis = { url = 'redis://a', timeout = 250 }", "1: redis.timeout", r#"as 4m 10s; write "250ms""#);
    warns("redis = { url = 'redis://a', timeout = '2000' }", "1: redis.timeout", r#"write "2000ms""#);
    warns("timeouts.connect = 500", "1: timeouts.connect", r#"write "500ms""#);
    warns("timeouts.response = 30000", "1: timeouts.response", r#"write "30000ms""#);
    warns("timeouts.drain = 1000", "1: timeouts.drain", r#"write "1000ms""#);
    for millis in [5000, 21_600_000, 60_000, 3_600_000, 86_400_000] {
        warns(&saved_bucket(&format!("limit = 1, reset_after = {millis}")), "1: buckets.b.reset_after", "as seconds");
    }
    for meant in ["1000", "3600", "18000", "86400", "604800", "2592000", "2628000", "31536000", "'60000s'"] {
        is_quiet(&saved_bucket(&format!("limit = 1, reset_after = {meant}")));
    }
    is_quiet(
        "redis = { url = 'redis://a', timeout = '250s' }\ntimeouts = { connect = 30, response = 3600, idle = 600 }\ncors = { origins = '*', max_age = 3000 }",
    );
}

#[test]
fn sizes_without_their_unit() {
    let size = |key: &str| bucket(&format!("reset_after = 1, {key}"));
    warns(&size("file_size_limit = 1.5"), "1: buckets.b.file_size_limit", r#"as 1 byte; add a unit, as in "1.5MB""#);
    warns(&size("download_limit = '250.5'"), "1: buckets.b.download_limit", "as 250 bytes");
    warns(&size("max_file_size = 500"), "1: buckets.b.max_file_size", r#""500MB""#);
    warns("limits.linger_size = 1.5", "1: limits.linger_size", "as 1 byte");
    is_quiet(&size("file_size_limit = 30000000, max_file_size = '20B', download_limit = 1e9"));
    is_quiet(&size("max_file_size = 0"));
}

#[test]
fn months_and_years_of_a_fixed_length() {
    let interval = |text| saved_bucket(&format!("limit = 1, reset_after = '{text}'"));
    warns(
        &interval("1 month"),
        "1: buckets.b.reset_after",
        r#"30.44 days from a client's first request, not by the calendar; write period = "month""#,
    );
    warns(&interval("1y"), "1: buckets.b.reset_after", r#"calendar; write "365d""#);
    is_quiet(&interval("30 days"));
}

#[test]
fn a_long_quota_that_a_restart_would_clear() {
    let hourly = bucket("limit = 1, reset_after = '1h'");
    warns(&hourly, "1: buckets.b", r#"a restart clears this quota; add state = "state""#);
    for choice in ["state = 'state'", "state = false", "redis.url = 'redis://a'"] {
        is_quiet(&format!("{hourly}{choice}"));
    }
    let brief = bucket("limit = 1, reset_after = '59m'");
    is_quiet(&brief);
    warns(&format!("{brief}tiers.t.buckets.b.reset_after = '1d'"), "1: buckets.b", "a restart clears");
    is_quiet(&bucket("max_file_size = '1GB', reset_after = '1h'"));
}

#[test]
fn storage_at_our_own_address() {
    warns("storage.url = 'http://127.0.0.1:8080'", "1: storage.url", "own address (`listen` is 127.0.0.1:8080)");
    warns("storage.url = ['http://a', 'http://LOCALHOST']\nlisten = ':80'", "1: storage.url[1]", "would loop");
    warns(
        "routes = [{ path = '/*', buckets = [], storage.url = 'http://0.0.0.0:8080' }]",
        "1: routes[0].storage.url",
        "loop",
    );
    warns("client = { key = 'auth', auth.url = 'http://localhost:8080/auth' }", "1: client.auth.url", "loop");
    let bucket = "storage.s3 = { url = 'http://127.0.0.1:8080', bucket = 'files', access_key = 'a', secret_key = 's' }";
    warns(
        &format!("{bucket}\nroutes = [{{ methods = 'GET', path = '/*', buckets = [] }}]"),
        "1: storage.s3.url",
        "loop",
    );
    warns("storage.url = 'http://localhost:80'\nlisten = '[::1]:80'", "1: storage.url", "loop");
    is_quiet("storage.url = 'http://[::1]:80'\nlisten = ':80'");
    is_quiet("storage.url = ['http://127.0.0.2:8080', 'http://127.0.0.1:9000', 'http://files:8080']");
}

#[test]
fn an_address_header_that_is_nearly_a_known_one() {
    let header = |name| format!("client = {{ trusted_proxies = '10.0.0.1', ip_header = '{name}' }}");
    warns(&header("X-Forwaded-For"), "1: client.ip_header", "did you mean `x-forwarded-for`?");
    for name in ["fastly-client-ip", "do-connecting-ip", "x-my-client"] {
        is_quiet(&header(name));
    }
}

#[test]
fn upload_limit_is_file_size_limit() {
    let config = read(&(bucket("reset_after = 1, upload_limit = '2kB'") + "tiers.t.buckets.b.upload_limit = '3kB'"));
    let described = config.unwrap().describe();
    assert!(described.contains("2kB up per 1s") && described.contains("3kB up per 1s"), "{described}");
    let both = bucket("reset_after = 1, upload_limit = 500, file_size_limit = 500");
    fails(&both, "1: buckets.b.upload_limit", "another name for `file_size_limit`");
}

#[test]
fn the_file_of_eludris_itself_leads_to_the_example() {
    fails(
        "description = 'A chat'\ninstance_name = 'a'\n[oprish]\nurl = ''",
        "2: instance_name",
        "examples/eludris.toml",
    );
    fails("[effis.rate_limits]\nassets = { reset_after = 1, limit = 1 }", "1: effis", "examples/eludris.toml");
}
