use std::borrow::Cow;
use std::sync::Arc;

use http::Method;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

use super::{policy, seeded};
use crate::policy::RouteError::{Ambiguous, EncodedSlash, Malformed, NotFound};
use crate::policy::path::{RawPath, Reading};
use crate::policy::{Policy, RouteError};

/// Each route is given as its keys other than `buckets`.
fn routes(routes: &[impl AsRef<str>]) -> Arc<Policy> {
    let tables: Vec<_> = routes.iter().map(|keys| format!("{{ {}, buckets = [] }}", keys.as_ref())).collect();
    policy(&format!("routes = [{}]", tables.join(",")))
}

fn put(policy: &Policy, path: &str) -> Result<usize, RouteError> {
    policy.route(&Method::PUT, None, path).map(|matched| matched.index)
}

#[test]
fn spellings_of_a_path_take_one_route_or_are_refused() {
    let policy = routes(&["path = '/up'", "path = '/files/*'", "path = '/one/{name}'", "path = '/caf%C3%A9/é'"]);
    let cases = [
        ("/up", Ok(0)),
        ("//up", Ok(0)),
        ("/%75p", Ok(0)),
        ("/up//", Ok(0)),
        ("/files", Ok(1)),
        ("/files/a%2Fb//c", Ok(1)),
        ("/files/a/../b", Ok(1)),
        ("/files/100%.txt/%ff", Ok(1)),
        ("/one/...", Ok(2)),
        ("/one/a%252Fb", Ok(2)),
        ("/caf%c3%a9/%C3%A9", Ok(3)),
        ("/UP", Err(NotFound)),
        ("/filesx", Err(NotFound)),
        ("/one", Err(NotFound)),
        ("/x/../y", Err(NotFound)),
        ("/./up", Err(Ambiguous)),
        ("/../up", Err(Ambiguous)),
        ("/files/../up", Err(Ambiguous)),
        ("/files/%2e%2E/up", Err(Ambiguous)),
        ("/files/..%2fup", Err(Ambiguous)),
        ("/files%2Fa", Err(EncodedSlash)),
        ("/one/a%2Fb", Err(EncodedSlash)),
        // Under /files with all dots resolved and with none, but under /x to a browser or to RFC 3986.
        ("/files/../x//../files/a", Err(Ambiguous)),
        ("/files/../x/%2e%2e/files/a", Err(Ambiguous)),
        ("/files/a%00", Err(Malformed)),
        ("*", Err(Malformed)),
        ("", Err(Malformed)),
    ];
    for (path, expected) in cases {
        assert_eq!(put(&policy, path), expected, "{path}");
    }
}

#[test]
fn dot_segments_cannot_move_a_request_to_another_counter() {
    let policy = policy(
        "buckets.b = { reset_after = 1, limit = 1, per = ['{bucket}'] }
         routes = [{ path = '/keyed/{bucket}/*', buckets = ['b'] }, { path = '/plain/{bucket}/*', buckets = [] }]",
    );
    assert_eq!(put(&policy, "/keyed/full/../fresh/key"), Err(Ambiguous));
    assert_eq!(put(&policy, "/keyed/full%2Fx/key"), Err(EncodedSlash));
    assert_eq!(put(&policy, "/keyed/full/a/../key"), Ok(0));
    assert_eq!(put(&policy, "/plain/full/../fresh/key"), Ok(1));
}

#[test]
fn semicolons_and_backslashes_cannot_move_a_request_to_a_looser_route() {
    let policy = routes(&["path = '/t/*'", "path = '/files/*'", "path = '/one/{name}'", "path = '/*'"]);
    for path in ["/t;x/1", "/x/..;/t/1", r"/t\1", r"/x/..\t/1", r"/x\..;y\t/1", "/;x/t/1"] {
        assert_eq!(put(&policy, path), Err(Ambiguous), "{path}");
    }
    for (path, route) in [("/files/a;b", 1), (r"/files/a\b", 1), ("/one/a;b", 2), ("/one/a%5Cb", 2), ("/t%3Bx/1", 3)] {
        assert_eq!(put(&policy, path), Ok(route), "{path}");
    }
}

/// Routes to HTTP storage; a path that ends in `!` keeps encoded slashes. All are counted per `{p}` if they have it.
fn keeping(paths: &[&str]) -> Arc<Policy> {
    let table = |path: &&str| {
        let (path, slash) = path.strip_suffix('!').map_or((*path, "either"), |path| (path, "keep"));
        let buckets = if path.contains("{p}") { "'b'" } else { "" };
        format!("{{ path = '{path}', encoded_slash = '{slash}', buckets = [{buckets}] }}")
    };
    policy(&format!(
        "storage.url = 'http://storage'
         buckets.b = {{ reset_after = 1, limit = 1, per = ['{{p}}'] }}
         routes = [{}]",
        paths.iter().map(table).collect::<Vec<_>>().join(",")
    ))
}

#[test]
fn a_route_that_keeps_encoded_slashes_reads_them_as_part_of_a_segment() {
    let policy = keeping(&["/p/{q=own%2Fapp}/*!", "/p/{p}/files/*!", "/p/{p}/*!", "/npm/{p}!"]);
    let cases = [
        ("/p/own%2fapp/files/a", Ok(0)),
        ("/p/team%2Fapp/files/a%2Fb", Ok(1)),
        ("/p/team%2Fapp/files/a/../b;c", Ok(1)),
        ("/p/team/files/a%2F..%2Fb", Ok(1)),
        ("/p/own/app/files", Ok(2)),
        ("/p/team%2Ffiles/a", Ok(2)),
        ("/npm/@scope%2Fname", Ok(3)),
        ("/npm/%2F", Ok(3)),
        ("/npm%2Fname", Err(NotFound)),
        ("/p/team%2Fapp/../other/files/a", Err(Ambiguous)),
        ("/p/team%2Fapp;x/files/a", Err(Ambiguous)),
        ("/p/team%2F.%2Fapp/files/a", Err(Ambiguous)),
        ("/p/x%2F%2e%2E%2Fteam%2Fapp/files/a", Err(Ambiguous)),
        ("/p/team/files/..%2F..%2Fother/files/a", Err(Ambiguous)),
        ("/p/team/files/..%2F..;x/other/files/a", Err(Ambiguous)),
    ];
    for (path, expected) in cases {
        assert_eq!(put(&policy, path), expected, "{path}");
    }
}

#[test]
fn keeping_encoded_slashes_is_no_way_round_a_route_that_does_not() {
    for (paths, path, expected) in [
        (&["/strict/*", "/*!"][..], "/strict%2Fa", Err(EncodedSlash)),
        (&["/{p}!", "/strict/*", "/*"], "/strict%2Fa", Err(EncodedSlash)),
        (&["/p/{q}/strict", "/p/{p}/*!"], "/p/a%2Fb/strict", Err(EncodedSlash)),
        (&["/p/{p}/files/*!", "/*"], "/p/a%2Ffiles/b", Err(EncodedSlash)),
        (&["/free/*!", "/*"], "/free/..%2Fa", Err(Ambiguous)),
        (&["/free/*!", "/*"], r"/free/a%2F..\..\b", Err(Ambiguous)),
        (&["/p/{p}/files/*!", "/*"], "/p/a%2Fb/files/c", Ok(0)),
        (&["/p/{p}/files/*!", "/p/{p}/*"], "/p/a%2Fb/files/c", Ok(0)),
        (&["/p/{p}/files/*!", "/*"], "/p/a%2Fb/issues", Ok(1)),
    ] {
        assert_eq!(put(&keeping(paths), path), expected, "{path} in {paths:?}");
    }
}

#[test]
fn hosts_match_whatever_their_case_port_or_final_dot() {
    let policy = routes(&[
        "host = 'CDN.example.com', path = '/*'",
        "host = '*.example.com', path = '/*'",
        "host = '[::1]', path = '/*'",
        "path = '/*'",
    ]);
    let long = format!("{}.example.com", "a".repeat(5000));
    let cases = [
        ("cdn.EXAMPLE.com.:8443", 0),
        ("a.b.example.com", 1),
        (long.as_str(), 1),
        ("[::1]:80", 2),
        ("example.com", 3),
        ("notexample.com", 3),
        ("cdn.example.com.test", 3),
        ("", 3),
    ];
    for (host, expected) in cases {
        assert_eq!(policy.route(&Method::GET, Some(host), "/").unwrap().index, expected, "{host}");
    }
}

#[test]
fn head_takes_the_route_of_get_only_if_it_has_none() {
    let policy = routes(&["methods = ['get'], path = '/*'", "methods = ['HEAD'], path = '/own'"]);
    let head = |path| policy.route(&Method::HEAD, None, path).unwrap().index;
    assert_eq!((head("/own"), head("/other")), (1, 0));
    assert_eq!(put(&policy, "/own"), Err(NotFound));
}

#[test]
fn a_route_is_shadowed_only_if_earlier_ones_take_all_its_requests() {
    let policy = routes(&[
        "methods = ['PUT'], path = '/a/*'",
        "methods = ['POST'], path = '/{x}/{y}'",
        "methods = ['PUT', 'POST'], path = '/a/b'",
        "methods = ['POST'], path = '/a/{y}/*'",
        "path = '/a/b'",
        "host = '*.test', path = '/*'",
        "host = 'a.test', path = '/b'",
        "host = '*.a.test', path = '/b'",
        "path = '/b'",
    ]);
    let shadowed: Vec<_> = (0..9).filter_map(|index| Some((index, policy.shadowed_by(index)?))).collect();
    assert_eq!(shadowed, [(2, 1), (6, 5), (7, 5)]);
}

#[test]
fn a_clean_path_is_read_without_allocating_however_long_it_is() {
    let text = "/a.b".repeat(2000);
    let path = RawPath::new(text.as_bytes()).unwrap();
    let segments = path.segments(Reading::NORMAL, 4);
    assert!(!segments.spilled() && segments.iter().all(|segment| matches!(segment, Cow::Borrowed(b"a.b"))));
    assert_eq!((path.readings().count(), path.respellings().capacity()), (1, 0));
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn the_route_taken_is_the_first_for_storage_that_keeps_encoded_slashes(
        table in vec(select(&["/a/*", "/a/*!", "/{p}", "/{p}!", "/{p}/b", "/{p}/b!", "/a/{p}/*!", "/*", "/*!"][..]), 1..5),
        request in vec(select(&["/a", "/b", "%2Fa", "%2fb", "/..", "%2F.."][..]), 0..4),
    ) {
        let (policy, text) = (keeping(&table), format!("/a{}", request.concat()));
        if let Ok(index) = put(&policy, &text) {
            let path = RawPath::new(text.as_bytes()).unwrap();
            let trusted = table[index].ends_with('!') && !path.hides_dot_segment();
            for reading in path.readings().filter(|reading| !(trusted && reading.encoded_slashes && path.has_encoded_slash())) {
                let segments = path.segments(reading, usize::MAX);
                prop_assert_eq!(policy.routes().position(|route| route.path.matches(&segments)), Some(index));
            }
        }
    }

    #[test]
    fn the_trie_finds_what_trying_routes_in_order_finds(
        table in vec((vec(select(&["a", "b", "{}"][..]), 0..4), any::<bool>(), select(&["PUT", "GET"][..])), 1..12),
        request in vec(select(&["a", "b", "c"][..]), 0..6),
    ) {
        let written = table.iter().map(|(parts, open, method)| {
            let parts = parts.iter().enumerate().map(|(at, part)| part.replace("{}", &format!("{{p{at}}}")) + "/");
            format!("methods = '{method}', path = '/{}{}'", parts.collect::<String>(), if *open { "*" } else { "" })
        });
        let expected = table.iter().position(|(parts, open, method)| {
            let fits = parts.len() == request.len() || (*open && parts.len() < request.len());
            *method == "PUT" && fits && parts.iter().zip(&request).all(|(part, given)| *part == "{}" || part == given)
        });
        let policy = routes(&written.collect::<Vec<_>>());
        prop_assert_eq!(put(&policy, &format!("/{}", request.join("/"))).ok(), expected);
        prop_assert_eq!(expected.and_then(|index| policy.shadowed_by(index)), None);
    }
}
