//! `bytegate report`: every page of a report, in memory that does not grow with it.

use std::borrow::Cow;
use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::io::{self, BufWriter, Write};

use clap::Args;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::client::Api;
use super::table::size;
use super::{Error, Options};
use crate::config::Flags;

/// Rows asked for at once. A report with no more than this is sorted.
const PAGE: usize = 10_000;
const EXAMPLES: &str = "\
Examples:
  bytegate report monthly
  bytegate report monthly --period last --csv > usage.csv";

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub(in crate::cli) struct ReportArgs {
    /// A bucket with a period
    #[arg(required_unless_present = "named_bucket")]
    bucket: Option<String>,
    /// The bucket, given as an option as in the other commands
    #[arg(short = 'b', long = "bucket", value_name = "NAME", conflicts_with = "bucket")]
    named_bucket: Option<String>,
    /// Such as 2026-11, 2026-W47 or 2026-11-30; or last, for the one before this [default: the current one]
    #[arg(long)]
    period: Option<String>,
    /// Print CSV, for a spreadsheet
    #[arg(long, conflicts_with = "json")]
    csv: bool,
    #[command(flatten)]
    options: Options,
}

#[derive(Deserialize)]
struct Page {
    period: String,
    clients: Vec<Row>,
    cursor: Option<String>,
}

#[derive(Deserialize, Serialize)]
struct Row {
    client: String,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    params: BTreeMap<String, String>,
    request_count: u64,
    sent_bytes: u64,
    downloaded_bytes: u64,
}

impl Row {
    /// Encoded as in a URL's query, so that a value cannot be mistaken for a separator.
    fn params_text(&self) -> String {
        form_urlencoded::Serializer::new(String::new()).extend_pairs(&self.params).finish()
    }
}

/// The rows that have been fetched, and the way to the rest.
struct Report {
    api: Api,
    bucket: String,
    page: Page,
}

impl Report {
    fn start(api: Api, bucket: String, period: Option<&str>) -> Result<Self, Error> {
        let page = api.call_as("report", &json!({ "bucket": bucket, "period": period, "limit": PAGE }))?;
        let mut report = Self { api, bucket, page };
        while report.page.clients.len() <= PAGE && report.fetch_more()? {}
        if report.page.cursor.is_none() {
            report
                .page
                .clients
                .sort_by_cached_key(|row| (Reverse(row.sent_bytes), row.client.clone(), row.params_text()));
        }
        Ok(report)
    }

    /// Returns false at the end.
    fn fetch_more(&mut self) -> Result<bool, Error> {
        let Some(cursor) = self.page.cursor.take() else { return Ok(false) };
        let next: Page =
            self.api.call_as("report", &json!({ "bucket": self.bucket, "cursor": cursor, "limit": PAGE }))?;
        self.page.clients.extend(next.clients);
        self.page.cursor = next.cursor;
        Ok(true)
    }

    fn for_each(mut self, mut write: impl FnMut(Row) -> io::Result<()>) -> Result<(), Error> {
        loop {
            self.page.clients.drain(..).try_for_each(&mut write)?;
            if !self.fetch_more()? {
                return Ok(());
            }
        }
    }
}

pub(in crate::cli) fn report(args: ReportArgs, flags: &Flags) -> Result<(), Error> {
    let bucket = args.bucket.or(args.named_bucket).unwrap_or_default();
    let report = Report::start(args.options.server.locate(flags)?, bucket, args.period.as_deref())?;
    let mut out = BufWriter::new(io::stdout().lock());
    let written = match (args.csv, args.options.json) {
        (true, _) => write_csv(report, &mut out),
        (_, true) => write_json(report, &mut out),
        _ => write_table(report, &mut out),
    };
    match written.and_then(|()| Ok(out.flush()?)) {
        // The reader has closed the pipe, as `head` does, which is no error.
        Err(Error::Output(error)) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        written => written,
    }
}

fn write_table(report: Report, out: &mut impl Write) -> Result<(), Error> {
    let mut line = |requests: &str, up: &str, down: &str, client: &str| {
        writeln!(out, "{requests:>9}  {up:>10}  {down:>10}  {client}")
    };
    let (mut rows, mut total) = (0_u64, [0_u64; 3]);
    let whole = format!("{} in {}", report.bucket, report.page.period);
    line("REQUESTS", "UPLOADED", "DOWNLOADED", "CLIENT")?;
    report.for_each(|row| {
        let amounts = [row.request_count, row.sent_bytes, row.downloaded_bytes];
        (rows, total) = (rows + 1, std::array::from_fn(|index| total[index].saturating_add(amounts[index])));
        let client = if row.client.is_empty() { "(everyone)" } else { &row.client };
        let name = format!("{} {}", client.replace(char::is_control, " "), row.params_text());
        line(&row.request_count.to_string(), &size(row.sent_bytes), &size(row.downloaded_bytes), name.trim_end())
    })?;
    let name = format!("Total of {rows} for {whole}");
    Ok(line(&total[0].to_string(), &size(total[1]), &size(total[2]), &name)?)
}

fn write_json(report: Report, out: &mut impl Write) -> Result<(), Error> {
    write!(out, "{{\"period\":{},\"clients\":[", json!(report.page.period))?;
    let mut separator = "\n";
    report.for_each(|row| {
        out.write_all(std::mem::replace(&mut separator, ",\n").as_bytes())?;
        Ok(serde_json::to_writer(&mut *out, &row)?)
    })?;
    Ok(writeln!(out, "\n]}}")?)
}

fn write_csv(report: Report, out: &mut impl Write) -> Result<(), Error> {
    let first = &report.page.clients;
    // Excel reads UTF-8 only after a byte order mark, and some other programs stumble over one.
    if first.iter().any(|row| !row.client.is_ascii()) {
        out.write_all("\u{feff}".as_bytes())?;
    }
    let has_params = first.iter().any(|row| !row.params.is_empty());
    writeln!(out, "client,request_count,sent_bytes,downloaded_bytes{}\r", if has_params { ",params" } else { "" })?;
    // Names are always quoted, for spreadsheets that also split at semicolons.
    let mut builder = csv::WriterBuilder::new();
    builder.quote_style(csv::QuoteStyle::NonNumeric).terminator(csv::Terminator::CRLF).flexible(true);
    let mut writer = builder.from_writer(out);
    report.for_each(|row| {
        let numbers =
            [row.request_count, row.sent_bytes, row.downloaded_bytes].map(|number| Cow::from(number.to_string()));
        let params = (has_params || !row.params.is_empty()).then(|| row.params_text());
        let cells = [as_text(&row.client)].into_iter().chain(numbers).chain(params.as_deref().map(as_text));
        writer.write_record(cells.map(|cell| cell.into_owned())).map_err(|error| match error.into_kind() {
            csv::ErrorKind::Io(error) => error,
            other => io::Error::other(format!("{other:?}")),
        })
    })?;
    Ok(writer.flush()?)
}

/// Ids begin with their kind, as in `jwt:`. Anything else that a spreadsheet could take for a formula gets the
/// apostrophe that marks text.
fn as_text(cell: &str) -> Cow<'_, str> {
    if cell.starts_with(|first: char| !first.is_ascii_alphabetic()) { format!("'{cell}").into() } else { cell.into() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_cell_begins_like_a_formula() {
        let cells = ["=1+1", "-1", "@a", "\t=1", "jwt:=1+1", ""].map(as_text);
        assert_eq!(cells, ["'=1+1", "'-1", "'@a", "'\t=1", "jwt:=1+1", ""]);
    }
}
