//! `bytegate grant`.

use clap::{ArgGroup, Args};
use serde::Deserialize;
use serde_json::json;

use super::table::{size, wait};
use super::{CLIENT_HELP, Error, Options, Params, parse_client, warn_unless};
use crate::config::{Flags, parse_size};

#[derive(Args)]
#[command(group = ArgGroup::new("change").required(true).multiple(true).args(["bytes", "requests", "revoke"]))]
#[command(after_help = "Example:\n  bytegate grant jwt:42 --bucket monthly --bytes 5GB")]
pub(in crate::cli) struct GrantArgs {
    #[arg(help = CLIENT_HELP, value_parser = parse_client)]
    client: String,
    /// The bucket whose quota is raised
    #[arg(short, long, value_name = "NAME")]
    bucket: String,
    /// Bytes to add to file_size_limit, such as 5GB
    #[arg(long, value_name = "SIZE", value_parser = parse_bytes)]
    bytes: Option<u64>,
    /// Requests to add to limit
    #[arg(long, value_name = "COUNT")]
    requests: Option<u64>,
    /// Take back everything that was granted
    #[arg(long, conflicts_with_all = ["bytes", "requests"])]
    revoke: bool,
    #[command(flatten)]
    params: Params,
    #[command(flatten)]
    options: Options,
}

#[derive(Deserialize)]
struct Granted {
    client: String,
    shared: bool,
    blocked: bool,
    expires_in: Option<u64>,
    usage: Quotas,
}

#[derive(Deserialize)]
struct Quotas {
    limit: Option<u64>,
    requests_remaining: Option<u64>,
    file_size_limit: Option<u64>,
    bytes_remaining: Option<u64>,
}

fn parse_bytes(text: &str) -> Result<u64, &'static str> {
    let lacks_unit = text.contains('.') && !text.contains(char::is_alphabetic);
    parse_size(text).filter(|_| !lacks_unit).ok_or("write it like 500MB or 1.5GiB")
}

pub(in crate::cli) fn grant(args: GrantArgs, flags: &Flags) -> Result<(), Error> {
    let GrantArgs { client, bucket, bytes, requests, revoke, params, options } = args;
    let body = json!({
        "client": client, "bucket": bucket, "params": params.by_name(),
        "bytes": bytes, "requests": requests, "revoke": revoke,
    });
    let result = options.server.locate(flags)?.call("grant", &body)?;
    warn_unless(&result["durable"]);
    options.print(result, |Granted { client, shared, blocked, expires_in, usage }| {
        let bytes = usage
            .bytes_remaining
            .zip(usage.file_size_limit)
            .map(|(left, all)| format!("{} of {}", size(left), size(all)));
        let requests = usage.requests_remaining.zip(usage.limit).map(|(left, all)| format!("{left} of {all} requests"));
        let left =
            Some(bytes.into_iter().chain(requests).collect::<Vec<_>>().join(" and ")).filter(|it| !it.is_empty());
        let grant = expires_in.map_or("Nothing is granted.".into(), |time| format!("The grant lasts {}.", wait(time)));
        let block = if blocked { " But the client is blocked." } else { "" };
        let others = if shared { " Other clients share this counter." } else { "" };
        format!(
            "{} has {} left in {bucket}. {grant}{others}{block}\n",
            client.escape_debug(),
            left.as_deref().unwrap_or("everything")
        )
    })
}
