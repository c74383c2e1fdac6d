//! From a method, host and path to the first route that matches.

use std::borrow::Cow;

use compact_str::CompactString;
use foldhash::HashMap;
use http::Method;
use smallvec::SmallVec;

use super::bucket::{Bucket, scope_value};
use super::path::{RawPath, Reading, Segments};
use super::pattern::{HostPattern, PathPattern, host_name};
use super::trie::Trie;

/// One entry of `[[routes]]`.
pub(crate) struct Route {
    /// Empty matches any.
    pub methods: Vec<Method>,
    pub host: Option<HostPattern>,
    pub path: PathPattern,
    /// Its storage reads `%2F` as part of a segment.
    pub keeps_encoded_slash: bool,
    pub require_login: bool,
    /// Positions of its buckets, global ones included. The path has every parameter they are counted per.
    pub buckets: Vec<usize>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum RouteError {
    #[error("no route matches this request")]
    NotFound,
    #[error(
        "the path is ambiguous: its dot segments, encoded slashes, semicolons or backslashes change which limits apply"
    )]
    Ambiguous,
    /// Ambiguous for no other reason than its `%2F`.
    #[error(
        "the path is ambiguous: its encoded slashes change which limits apply; if storage is a server that reads %2F \
         as part of a segment, set encoded_slash = \"keep\" on the routes that the path could match"
    )]
    EncodedSlash,
    #[error("the path must start with / and hold no NUL")]
    Malformed,
}

/// The route a request takes.
pub(crate) struct Matched<'a> {
    /// Position in `[[routes]]`.
    pub index: usize,
    pub pattern: &'a str,
    entry: &'a CompiledRoute,
    /// The segments at `entry.keyed`, as they appear in keys.
    values: SmallVec<[CompactString; 2]>,
}

impl Matched<'_> {
    /// Nothing about it depends on who the client is.
    pub(crate) fn is_free(&self) -> bool {
        !self.requires_login() && self.entry.route.buckets.is_empty()
    }

    pub(crate) fn requires_login(&self) -> bool {
        self.entry.route.require_login
    }

    /// Each bucket's position, with the values of the parameters it is counted per.
    pub(super) fn buckets(&self) -> impl Iterator<Item = (usize, impl Iterator<Item = &str>)> {
        let buckets = self.entry.route.buckets.iter().zip(&self.entry.params);
        buckets.map(|(&bucket, slots)| (bucket, slots.iter().map(|&slot| self.values[slot].as_str())))
    }
}

/// A route with its parameters looked up in advance.
struct CompiledRoute {
    route: Route,
    /// Positions of the segments that counters are keyed by.
    keyed: Vec<usize>,
    /// For each bucket, its parameters as positions in `keyed`.
    params: Vec<Vec<usize>>,
}

impl CompiledRoute {
    fn new(route: Route, buckets: &[Bucket]) -> Self {
        let positions =
            |&bucket: &usize| buckets[bucket].per.params.iter().filter_map(|name| route.path.position(name));
        let mut keyed: Vec<usize> = route.buckets.iter().flat_map(positions).collect();
        keyed.sort_unstable();
        keyed.dedup();
        let slot = |position| keyed.partition_point(|&earlier| earlier < position);
        let params = route.buckets.iter().map(|bucket| positions(bucket).map(slot).collect()).collect();
        Self { route, keyed, params }
    }
}

pub(super) struct Router {
    compiled: Vec<CompiledRoute>,
    any_host: Trie,
    by_host: HashMap<Vec<u8>, Trie>,
    /// Every method that some route lists, without duplicates.
    methods: Vec<Method>,
    /// One more than the segments of the longest pattern: further ones cannot affect a match.
    depth: usize,
}

impl Router {
    pub(super) fn new(routes: Vec<Route>, buckets: &[Bucket]) -> Self {
        let mut methods: Vec<_> = routes.iter().flat_map(|route| route.methods.iter().cloned()).collect();
        methods.sort_by(|one, other| one.as_str().cmp(other.as_str()));
        methods.dedup();
        let mut router =
            Self { compiled: Vec::new(), any_host: Trie::default(), by_host: HashMap::default(), methods, depth: 1 };
        for (index, route) in routes.into_iter().enumerate() {
            let trie = match &route.host {
                Some(host) => router.by_host.entry(host.key.clone().into_bytes()).or_default(),
                None => &mut router.any_host,
            };
            trie.add(&route.path, index);
            router.depth = router.depth.max(route.path.segments.len() + 1);
            router.compiled.push(CompiledRoute::new(route, buckets));
        }
        router
    }

    pub(super) fn routes(&self) -> impl Iterator<Item = &Route> {
        self.compiled.iter().map(|entry| &entry.route)
    }

    pub(super) fn route(&self, method: &Method, host: Option<&str>, raw_path: &str) -> Result<Matched<'_>, RouteError> {
        let path = RawPath::new(raw_path.as_bytes()).ok_or(RouteError::Malformed)?;
        let find = |segments: &Segments<'_>| match self.find(Some(method), host, segments) {
            None if method == Method::HEAD => self.find(Some(&Method::GET), host, segments),
            found => found,
        };
        let mut segments = path.segments(Reading::NORMAL, self.depth);
        let mut found = find(&segments);
        if !path.has_one_reading() {
            if path.has_encoded_slash() {
                let kept = path.segments(Reading::KEEPING, self.depth);
                let route = find(&kept);
                if route.or(found).is_some_and(|index| self.compiled[index].route.keeps_encoded_slash) {
                    (segments, found) = (kept, route);
                }
            }
            let agrees = |path: &RawPath<'_>| self.readings_agree(path, &segments, found, find);
            let respelt_agrees = |respelt: &Vec<u8>| RawPath::new(respelt).is_some_and(|path| agrees(&path));
            let respellings = path.respellings();
            if !agrees(&path) || !respellings.iter().all(respelt_agrees) {
                let only_slashes = !path.has_dot_segment && respellings.is_empty();
                return Err(if only_slashes { RouteError::EncodedSlash } else { RouteError::Ambiguous });
            }
        }
        let index = found.ok_or(RouteError::NotFound)?;
        let entry = &self.compiled[index];
        let values = entry.keyed.iter().map(|&at| scope_value(&segments[at])).collect();
        Ok(Matched { index, pattern: entry.route.path.as_str(), entry, values })
    }

    pub(super) fn methods_at(&self, host: Option<&str>, raw_path: &str) -> impl Iterator<Item = &Method> {
        let segments = RawPath::new(raw_path.as_bytes()).map(|path| path.segments(Reading::NORMAL, self.depth));
        self.methods.iter().filter(move |method| {
            segments.as_ref().is_some_and(|segments| self.find(Some(method), host, segments).is_some())
        })
    }

    /// Storage gets the path as it was sent, so its reading must lead to the same counters as ours,
    /// which gave `segments` and `found`.
    fn readings_agree(
        &self,
        path: &RawPath<'_>,
        segments: &Segments<'_>,
        found: Option<usize>,
        find: impl Fn(&Segments<'_>) -> Option<usize>,
    ) -> bool {
        let entry = found.map(|index| &self.compiled[index]);
        let keyed = entry.map_or(&[][..], |entry| &entry.keyed);
        // Storage that keeps `%2F` may still make a file's path of the segment, and resolve the dots in it.
        let kept = path.has_encoded_slash()
            && entry.is_none_or(|entry| entry.route.keeps_encoded_slash)
            && !path.hides_dot_segment();
        path.readings().all(|reading| {
            let other = path.segments(reading, self.depth);
            let rival = find(&other);
            if kept && reading.encoded_slashes {
                // A route that may take `%2F` for a slash keeps its claim, unless it matches our reading
                // too and so is just a fallback further down.
                let rival = rival.map(|index| &self.compiled[index].route);
                return rival.is_none_or(|rival| rival.keeps_encoded_slash || rival.path.matches(segments));
            }
            rival == found && keyed.iter().all(|&at| other[at] == segments[at])
        })
    }

    /// Tries the route with the requests least likely to match any other. If earlier routes take
    /// all of those, returns one of them.
    pub(super) fn shadowed_by(&self, index: usize) -> Option<usize> {
        const UNNAMED: &str = "\0";
        let Route { methods, host, path, .. } = &self.compiled[index].route;
        let host = host.as_ref().map(|host| host.to_string().replace('*', UNNAMED));
        let methods = if methods.is_empty() { vec![None] } else { methods.iter().map(Some).collect() };
        let segment = |at: usize| {
            let literal = path.segments.get(at).and_then(|segment| segment.literal.as_deref());
            Cow::Borrowed(literal.unwrap_or(UNNAMED.as_bytes()))
        };
        let segments: Segments<'_> = (0..self.depth).map(segment).collect();
        let mut earlier = None;
        for length in path.segments.len()..=if path.open_ended { self.depth } else { path.segments.len() } {
            for &method in &methods {
                earlier = Some(self.find(method, host.as_deref(), &segments[..length]).filter(|&found| found < index)?);
            }
        }
        earlier
    }

    /// A `method` of `None` stands for one that no route names.
    fn find(&self, method: Option<&Method>, host: Option<&str>, segments: &[Cow<'_, [u8]>]) -> Option<usize> {
        let eligible = |index: usize| {
            let methods = &self.compiled[index].route.methods;
            methods.is_empty() || method.is_some_and(|method| methods.contains(method))
        };
        let mut best = usize::MAX;
        self.any_host.search(segments, &eligible, &mut best);
        if let Some(host) = host.filter(|_| !self.by_host.is_empty()) {
            let name: SmallVec<[u8; 256]> = host_name(host).iter().map(u8::to_ascii_lowercase).collect();
            let keys = (0..name.len()).filter(|&at| at == 0 || name[at] == b'.').map(|at| &name[at..]);
            for trie in keys.filter_map(|key| self.by_host.get(key)) {
                trie.search(segments, &eligible, &mut best);
            }
        }
        (best != usize::MAX).then_some(best)
    }
}
