//! What is printed at start-up.

use std::net::{Ipv4Addr, SocketAddr};

use crate::config::Config;

pub(super) fn compose(config: &Config, mut public: SocketAddr, admin: Option<SocketAddr>) -> String {
    let scheme = if config.tls.is_some() { "https" } else { "http" };
    let mut lines: Vec<_> = config.warnings.iter().map(|warning| format!("warning: {warning}")).collect();
    if config.source.is_none() {
        lines.push("No config.toml here, so the shipped defaults apply. `bytegate init` writes them out.".into());
    }
    lines.extend(config.overridden.iter().cloned());
    lines.push(format!("bytegate listening on {scheme}://{public}"));
    lines.extend(admin.map(|address| format!("admin listening on http://{address}")));
    lines.push(format!("\n{}\n", config.describe_limits().trim_end()));
    if public.ip().is_unspecified() {
        public.set_ip(Ipv4Addr::LOCALHOST.into());
    }
    if let Some(path) = config.sample_upload_path() {
        lines.push(format!("Try it:\n  curl -i -X PUT --data-binary hello {scheme}://{public}{path}\n"));
    }
    if config.proxy.shows_upload_page(None) {
        lines.push(format!("Or open {scheme}://{public}/ in a browser.\n"));
    }
    lines.join("\n") + "\n"
}
