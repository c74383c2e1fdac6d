//! `bytegate tier`.

use std::io::Write;
use std::time::Duration;

use clap::Args;
use serde::Deserialize;
use serde_json::{Value, json};

use super::client::Api;
use super::table::{Membership, wait};
use super::{CLIENT_HELP, Error, Options, parse_client, warn_unless};
use crate::cli::print;
use crate::config::{Flags, parse_duration};
use crate::quota::MAX_PERIOD;

const EXAMPLES: &str = "\
Examples:
  bytegate tier jwt:42 pro --expires-in 30d
  bytegate tier jwt:42 --undo
  bytegate tier --list";

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub(in crate::cli) struct TierArgs {
    #[arg(help = CLIENT_HELP, value_parser = parse_client, required_unless_present = "list")]
    client: Option<String>,
    /// A tier of the configuration. One with blocked = true blocks the client.
    #[arg(required_unless_present_any = ["undo", "list"])]
    tier: Option<String>,
    /// Undo it by itself after this long, such as 30d [default: never]
    #[arg(long, value_name = "DURATION", requires = "tier", value_parser = parse_expiry)]
    expires_in: Option<Duration>,
    /// Let the file and the token decide again
    #[arg(long, conflicts_with_all = ["tier", "expires_in"])]
    undo: bool,
    /// Show every client that was put in a tier this way
    #[arg(long, conflicts_with_all = ["client", "undo", "expires_in"])]
    list: bool,
    #[command(flatten)]
    options: Options,
}

#[derive(Deserialize)]
struct Listed {
    client: String,
    tier: String,
    expires_in: Option<u64>,
    in_force: bool,
}

fn parse_expiry(text: &str) -> Result<Duration, &'static str> {
    let allowed = Duration::from_millis(1)..=Duration::from_micros(MAX_PERIOD);
    parse_duration(text).filter(|time| allowed.contains(time)).ok_or("write it like 90m or 30d, from 1ms to 10 years")
}

pub(in crate::cli) fn tier(args: TierArgs, flags: &Flags) -> Result<(), Error> {
    let TierArgs { client, tier, expires_in, options, .. } = args;
    let api = options.server.locate(flags)?;
    let Some(client) = client else { return list(&api, &options) };
    let expires_in = expires_in.map(|time| time.as_millis());
    let result = api.call("tier", &json!({ "client": client, "tier": tier, "expires_in": expires_in }))?;
    warn_unless(&result["durable"]);
    options.print(result, |now: Membership| match now.describe() {
        Some(tier) => format!("{} is in {tier}.\n", now.client.escape_debug()),
        None => format!("{} is in no tier.\n", now.client.escape_debug()),
    })
}

fn list(api: &Api, options: &Options) -> Result<(), Error> {
    let mut clients = Vec::new();
    let mut cursor = Value::Null;
    loop {
        let mut page = api.call("tiers", &json!({ "cursor": cursor }))?;
        clients.extend(serde_json::from_value::<Vec<Value>>(page["clients"].take())?);
        cursor = page["cursor"].take();
        if cursor.is_null() {
            if page["degraded"] == true {
                _ = writeln!(
                    std::io::stderr(),
                    "warning: the instance cannot read Redis, so this list may be out of date"
                );
            }
            break;
        }
    }
    if clients.is_empty() && !options.json {
        return Ok(print("No client has a tier from the API.\n")?);
    }
    #[derive(Deserialize)]
    struct All {
        clients: Vec<Listed>,
    }
    options.print(json!({ "clients": clients }), |All { clients }| {
        let row = |Listed { client, tier, expires_in, in_force }| {
            let tier = format!("{}{}", tier.escape_debug(), if in_force { "" } else { " (not in the configuration)" });
            [client.escape_debug().to_string(), tier, expires_in.map_or("-".into(), wait)]
        };
        super::table::columns(["CLIENT", "TIER", "EXPIRES IN"], clients.into_iter().map(row))
    })
}
