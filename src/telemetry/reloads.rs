//! Metrics of the last reload, and of the certificate in use.

use std::fmt;
use std::time::{SystemTime, UNIX_EPOCH};

use parking_lot::Mutex;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::DescriptorEncoder;
use prometheus_client::metrics::MetricType;

#[derive(Debug, Default)]
pub(crate) struct ReloadMetrics(Mutex<Latest>);

/// Times are in seconds since 1970.
#[derive(Clone, Copy, Debug, Default)]
struct Latest {
    successful: bool,
    loaded_at: f64,
    certificate_expiry: Option<u64>,
}

impl ReloadMetrics {
    /// Start-up counts as a successful reload, so that an alert on failure is quiet until something fails.
    pub(crate) fn succeeded(&self, now: SystemTime, certificate_expiry: Option<u64>) {
        let loaded_at = now.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64();
        *self.0.lock() = Latest { successful: true, loaded_at, certificate_expiry };
    }

    pub(crate) fn failed(&self) {
        self.0.lock().successful = false;
    }
}

impl Collector for ReloadMetrics {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> fmt::Result {
        let Latest { successful, loaded_at, certificate_expiry } = *self.0.lock();
        let (name, help) = ("config_last_reload_successful", "0 if the last reload failed.");
        encoder.encode_descriptor(name, help, None, MetricType::Gauge)?.encode_gauge(&i64::from(successful))?;
        let (name, help) = ("config_last_reload_success_timestamp_seconds", "When the configuration in use was read.");
        encoder.encode_descriptor(name, help, None, MetricType::Gauge)?.encode_gauge(&loaded_at)?;
        let (name, help) = ("tls_certificate_expiry_timestamp_seconds", "When the served certificate expires.");
        let mut gauge = encoder.encode_descriptor(name, help, None, MetricType::Gauge)?;
        // A zero would look like a certificate that has expired.
        certificate_expiry.map_or(Ok(()), |expiry| gauge.encode_gauge(&expiry.cast_signed()))
    }
}
