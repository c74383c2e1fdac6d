//! Reads the reply of `assignments.lua`.

use compact_str::CompactString;

use crate::ledger::tiers::Assignment;
use crate::quota::{MAX_AMOUNT, Micros};

/// The number of a change and its random id. Zeros before the first.
pub(super) type Version = [u64; 2];

pub(super) struct Reply {
    pub outcome: u64,
    pub version: Version,
    pub cursor: CompactString,
    /// Their expiry times are converted to our own clock.
    pub assignments: Vec<(CompactString, Option<Assignment>)>,
}

impl Reply {
    /// `None` unless `bytes` are a whole reply.
    pub(super) fn read(bytes: &[u8], our_time: Micros) -> Option<Self> {
        Reader(bytes).reply(our_time)
    }
}

/// What is left to read of a reply.
struct Reader<'a>(&'a [u8]);

impl Reader<'_> {
    fn number(&mut self) -> Option<u64> {
        let (bytes, rest) = self.0.split_first_chunk()?;
        self.0 = rest;
        Some((f64::from_le_bytes(*bytes) as u64).min(MAX_AMOUNT))
    }

    fn text(&mut self, length: u64) -> Option<CompactString> {
        CompactString::from_utf8(self.0.split_off(..usize::try_from(length).ok()?)?).ok()
    }

    fn reply(mut self, our_time: Micros) -> Option<Reply> {
        let (their_time, outcome, version) = (self.number()?, self.number()?, [self.number()?, self.number()?]);
        let cursor = self.number().and_then(|length| self.text(length))?;
        let mut assignments = Vec::new();
        while !self.0.is_empty() {
            let (client_length, tier_length) = (self.number()?, self.number()?);
            let (client, until, tier) = (self.text(client_length)?, self.number()?, self.text(tier_length)?);
            let until = if until == MAX_AMOUNT { until } else { (until + our_time).saturating_sub(their_time) };
            assignments.push((client, (!tier.is_empty()).then_some(Assignment { tier, until })));
        }
        Some(Reply { outcome, version, cursor, assignments })
    }
}
