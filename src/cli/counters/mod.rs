//! The commands that go through a running server's admin API. `usage` and `reset` are here.

mod client;
mod grant;
mod report;
mod table;
mod tier;

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::io::Write;

use clap::Args;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use client::{CallError, Server};
pub(super) use grant::{GrantArgs, grant};
pub(super) use report::{ReportArgs, report};
pub(super) use tier::{TierArgs, tier};

use crate::config::Flags;
use crate::policy::parse_network;

const CLIENT_HELP: &str =
    "An address, or a name as in the access log: jwt:42, auth:NAME, s3:AKEXAMPLE, header:VALUE, cookie:VALUE";

/// The API wants `ip:` before an address.
fn parse_client(text: &str) -> Result<String, Infallible> {
    let bare = text.trim_matches(['[', ']']);
    Ok(if parse_network(bare).is_some() { format!("ip:{bare}") } else { text.into() })
}

#[derive(Debug, thiserror::Error)]
pub(super) enum Error {
    #[error(transparent)]
    Call(#[from] CallError),
    #[error("the server's answer has an unexpected shape: {0}")]
    Shape(#[from] serde_json::Error),
    #[error("cannot write the result: {0}")]
    Output(#[from] std::io::Error),
}

#[derive(Args)]
pub(super) struct UsageArgs {
    #[arg(help = CLIENT_HELP, value_parser = parse_client)]
    client: String,
    #[command(flatten)]
    counters: Counters,
    #[command(flatten)]
    options: Options,
}

#[derive(Args)]
pub(super) struct ResetArgs {
    #[arg(help = CLIENT_HELP, value_parser = parse_client, required_unless_present = "key")]
    client: Option<String>,
    /// Instead of a client, reset this key of /api/rate_limit
    #[arg(long, conflicts_with_all = ["client", "bucket", "params"])]
    key: Option<String>,
    #[command(flatten)]
    counters: Counters,
    #[command(flatten)]
    options: Options,
}

#[derive(Args)]
struct Counters {
    /// Only this bucket
    #[arg(short, long, value_name = "NAME")]
    bucket: Option<String>,
    #[command(flatten)]
    params: Params,
}

impl Counters {
    fn of(&self, client: &str) -> Value {
        json!({ "client": client, "bucket": self.bucket, "params": self.params.by_name() })
    }
}

#[derive(Args)]
struct Params {
    /// A route parameter that a bucket is counted by, such as channel_id=7; may be repeated
    #[arg(short, long = "param", value_name = "NAME=VALUE", value_parser = parse_param)]
    params: Vec<(String, String)>,
}

impl Params {
    fn by_name(&self) -> BTreeMap<String, String> {
        self.params.iter().cloned().collect()
    }
}

fn parse_param(text: &str) -> Result<(String, String), &'static str> {
    let (name, value) = text.split_once('=').ok_or("write it as NAME=VALUE")?;
    Ok((name.into(), value.into()))
}

#[derive(Args)]
struct Options {
    /// Print the API's result as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    server: Server,
}

/// Warns if the server has made a change but not saved it.
fn warn_unless(durable: &Value) {
    if durable == false {
        let warning =
            "this is in force, but a restart would lose it: there is no `state` or [redis], or the disk is failing";
        _ = writeln!(std::io::stderr(), "warning: {warning}");
    }
}

impl Options {
    fn print<T: DeserializeOwned>(&self, result: Value, for_people: impl FnOnce(T) -> String) -> Result<(), Error> {
        let text = if self.json { format!("{result:#}\n") } else { for_people(serde_json::from_value(result)?) };
        Ok(super::print(text)?)
    }
}

pub(super) fn usage(UsageArgs { client, counters, options }: UsageArgs, flags: &Flags) -> Result<(), Error> {
    let result = options.server.locate(flags)?.call("usage", &counters.of(&client))?;
    options.print(result, table::render)
}

pub(super) fn reset(ResetArgs { client, key, counters, options }: ResetArgs, flags: &Flags) -> Result<(), Error> {
    #[derive(Deserialize)]
    struct Cleared {
        client: Option<String>,
        #[serde(default)]
        buckets: Vec<String>,
    }
    let subject = client.map_or_else(|| json!({ "key": key }), |client| counters.of(&client));
    let result = options.server.locate(flags)?.call("reset", &subject)?;
    options.print(result, |Cleared { client, buckets }| match client {
        None => "Reset the key.\n".into(),
        Some(client) if buckets.is_empty() => format!("No bucket applies to {}.\n", client.escape_debug()),
        Some(client) => format!("Reset {} for {}.\n", buckets.join(", "), client.escape_debug()),
    })
}
