//! [`Totals`] in Prometheus's text format.

use std::fmt;

use prometheus_client::collector::Collector;
pub(crate) use prometheus_client::encoding::prometheus_text::CONTENT_TYPE as METRICS_CONTENT_TYPE;
use prometheus_client::encoding::{DescriptorEncoder, EncodeLabelSet, EncodeMetric, NoLabelSet, prometheus_text};
use prometheus_client::metrics::MetricType;
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::info::Info;
use prometheus_client::registry::Registry;

use super::histogram::Histogram;
use super::tally::{BucketTally, LoginEvent, Malformed, Reason, Totals};
use crate::ledger::Health;
use crate::quota::Kind;

pub(crate) fn render_metrics(totals: Totals, ledger: &Health, draining: bool) -> Result<String, fmt::Error> {
    let traffic = &totals.traffic;
    let state = ledger.state.unwrap_or_default();
    let gauges = vec![
        ("uploads_in_flight", "Admitted requests with a body that have not ended.", traffic.uploads_in_flight),
        ("connections", "Open connections of clients.", traffic.connections),
        ("websockets", "Open WebSockets.", traffic.websockets),
        ("ledger_entries", "Counters held in this process's memory.", ledger.counters as i64),
        (
            "ledger_fallback",
            "1 while redis.on_failure decides for some or all clients.",
            (ledger.redis_down > 0).into(),
        ),
        ("redis_backends", "Redis backends configured.", ledger.redis_backends as i64),
        ("redis_backends_down", "Redis backends that are not answering.", ledger.redis_down as i64),
        ("state_failing", "1 while the state folder cannot be written.", state.failing.into()),
        ("state_unsaved", "Counters and tiers that the state folder does not have yet.", state.unsaved as i64),
        ("draining", "1 once shutdown has begun.", draining.into()),
    ];
    let mut registry = Registry::with_prefix("bytegate");
    registry.register("build", "The running version", Info::new([("version", env!("CARGO_PKG_VERSION"))]));
    registry.register_collector(Box::new(totals.nodes.clone()));
    registry.register_collector(Box::new(totals.reloads.clone()));
    registry.register_collector(Box::new(Scrape { totals, gauges, state_errors: state.errors }));
    let mut text = String::new();
    prometheus_text::encode(&mut text, &registry)?;
    Ok(text)
}

#[derive(Debug)]
struct Scrape {
    totals: Totals,
    /// Name, help and value.
    gauges: Vec<(&'static str, &'static str, i64)>,
    state_errors: u64,
}

impl Collector for Scrape {
    fn encode(&self, encoder: DescriptorEncoder<'_>) -> fmt::Result {
        let mut out = Families { encoder, totals: &self.totals };
        out.buckets()?;
        out.process()?;
        out.logins()?;
        out.counter("state_errors", "Failed attempts to use the state folder.", self.state_errors)?;
        self.gauges.iter().try_for_each(|(name, help, value)| {
            out.encoder.encode_descriptor(name, help, None, MetricType::Gauge)?.encode_gauge(value)
        })
    }
}

struct Families<'a, 'out> {
    encoder: DescriptorEncoder<'out>,
    totals: &'a Totals,
}

impl Families<'_, '_> {
    fn buckets(&mut self) -> fmt::Result {
        let reasons = Reason::ALL.map(|reason| (("reason", reason.label()), reason as usize));
        let refusals = &reasons[1..];
        let ways = [(("direction", "upload"), Kind::Upload), (("direction", "download"), Kind::Download)];
        self.per_bucket("decisions", "Admissions, and refusals by cause.", &reasons, |tally, at| tally.decisions[at])?;
        self.per_bucket("shadow_refusals", "What shadow buckets would have refused.", refusals, |tally, at| {
            tally.shadow_refusals[at]
        })?;
        self.per_bucket("charged_bytes", "Body bytes charged.", &ways, |tally, kind| tally.charged[kind])?;
        self.per_bucket("refunded_bytes", "Charged bytes given back.", &ways, |tally, kind| tally.refunded[kind])?;
        self.per_bucket("cut_streams", "Bodies cut for going over a limit.", &ways, |tally, kind| tally.cut[kind])
    }

    fn process(&mut self) -> fmt::Result {
        let Totals { traffic, redis, dropped_log_lines, dropped_diagnostics, .. } = self.totals;
        let causes = traffic.storage_errors.iter().map(|(&cause, &count)| ([("cause", cause)], count));
        let answers = [([("result", "allowed")], traffic.api_allowed), ([("result", "refused")], traffic.api_refused)];
        let logs = [([("log", "access")], *dropped_log_lines), ([("log", "diagnostics")], *dropped_diagnostics)];
        self.histogram("storage_latency_seconds", "Time storage took to answer.", &traffic.storage_latency)?;
        self.counters("storage_errors", "Requests that storage failed.", causes)?;
        self.histogram("redis_latency_seconds", "Time a call to Redis took.", &redis.latency)?;
        self.counter("redis_errors", "Calls to Redis that failed or timed out.", redis.errors)?;
        self.counter("blocked_requests", "Requests refused because their tier is blocked.", traffic.blocked)?;
        self.counter("refused_connections", "Connections over a connection limit.", traffic.refused_connections)?;
        let malformed = std::iter::zip(Malformed::LABELS.map(|reason| [("reason", reason)]), traffic.malformed);
        self.counters("malformed_requests", "Input that could not be read as a request.", malformed)?;
        self.counter("zero_copy_bytes", "Body bytes moved to a socket without being copied.", traffic.zero_copy_bytes)?;
        self.counters("api_decisions", "Answers of /api/rate_limit, without dry runs.", answers)?;
        self.counters("dropped_log_lines", "Lines lost because their reader was slow or gone.", logs)
    }

    fn logins(&mut self) -> fmt::Result {
        let traffic = &self.totals.traffic;
        for (event, name, label, help) in [
            (LoginEvent::RejectedToken, "rejected_tokens", "reason", "Requests whose token named nobody."),
            (LoginEvent::RefusedLogin, "refused_logins", "reason", "Requests refused by require_login."),
            (LoginEvent::KeyFetch, "jwks_fetches", "result", "Fetches of the keys at jwks_url."),
            (LoginEvent::AuthCall, "auth_calls", "result", "Calls that asked the app who a client is."),
        ] {
            let counts = traffic.logins.iter().filter(|((counted, _), _)| *counted == event);
            self.counters(name, help, counts.map(|(&(_, value), &count)| ([(label, value)], count)))?;
        }
        self.counter("verified_tokens", "Good signatures checked, so not found in the cache.", traffic.verified_tokens)
    }

    /// A series for each bucket and each of `variants`, which are a label and what `value` needs to know.
    fn per_bucket<T: Copy>(
        &mut self,
        name: &str,
        help: &str,
        variants: &[((&str, &str), T)],
        value: fn(&BucketTally, T) -> u64,
    ) -> fmt::Result {
        let series = self.totals.traffic.buckets.iter().flat_map(|(bucket, tally)| {
            variants.iter().map(move |&(label, variant)| ([("bucket", bucket.as_str()), label], value(tally, variant)))
        });
        self.counters(name, help, series)
    }

    fn counters(
        &mut self,
        name: &str,
        help: &str,
        series: impl IntoIterator<Item = (impl EncodeLabelSet, u64)>,
    ) -> fmt::Result {
        let mut family = self.encoder.encode_descriptor(name, help, None, MetricType::Counter)?;
        series
            .into_iter()
            .try_for_each(|(labels, value)| ConstCounter::new(value).encode(family.encode_family(&labels)?))
    }

    fn counter(&mut self, name: &str, help: &str, value: u64) -> fmt::Result {
        ConstCounter::new(value).encode(self.encoder.encode_descriptor(name, help, None, MetricType::Counter)?)
    }

    fn histogram(&mut self, name: &str, help: &str, histogram: &Histogram) -> fmt::Result {
        let mut metric = self.encoder.encode_descriptor(name, help, None, MetricType::Histogram)?;
        metric.encode_histogram::<NoLabelSet>(histogram.sum_seconds(), histogram.count(), &histogram.bins(), None)
    }
}
