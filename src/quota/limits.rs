//! What a bucket allows.

use std::num::NonZeroU64;
use std::ops::{Index, IndexMut};

use serde::{Deserialize, Serialize};

use super::{Calendar, MAX_AMOUNT, MAX_PERIOD, Micros};

/// How a quota comes back after it is spent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Algorithm {
    /// All at once, one interval after the first admitted request.
    #[default]
    Window,
    /// Evenly, a whole quota per interval. Also known as a token bucket.
    Gcra,
}

/// One of the three things a bucket counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Requests,
    Upload,
    Download,
}

impl Kind {
    pub(crate) const ALL: [Kind; 3] = [Kind::Requests, Kind::Upload, Kind::Download];
}

/// A value for each [`Kind`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Amounts<T = u64> {
    pub requests: T,
    pub upload: T,
    pub download: T,
}

impl<T> Amounts<T> {
    pub(crate) fn from_fn(mut value: impl FnMut(Kind) -> T) -> Self {
        Self { requests: value(Kind::Requests), upload: value(Kind::Upload), download: value(Kind::Download) }
    }
}

impl Amounts {
    pub(crate) fn only(kind: Kind, amount: u64) -> Self {
        let mut amounts = Self::default();
        amounts[kind] = amount;
        amounts
    }
}

impl<T> Index<Kind> for Amounts<T> {
    type Output = T;

    fn index(&self, kind: Kind) -> &T {
        match kind {
            Kind::Requests => &self.requests,
            Kind::Upload => &self.upload,
            Kind::Download => &self.download,
        }
    }
}

impl<T> IndexMut<Kind> for Amounts<T> {
    fn index_mut(&mut self, kind: Kind) -> &mut T {
        match kind {
            Kind::Requests => &mut self.requests,
            Kind::Upload => &mut self.upload,
            Kind::Download => &mut self.download,
        }
    }
}

/// The limits of one bucket, as they apply to one client.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Limits {
    /// From 1 ms to [`MAX_PERIOD`]. With a calendar it is `MAX_PERIOD`, so that no counter starts a second window.
    pub period: Micros,
    /// Windows follow it instead of `period`.
    pub calendar: Option<&'static Calendar>,
    pub algorithm: Algorithm,
    /// Per period, each from 1 to [`MAX_AMOUNT`]; `None` is unlimited.
    pub quota: Amounts<Option<u64>>,
    /// The largest quota that any tier gives this bucket, where that is above `quota`. Usage up to the ceiling is never
    /// forgiven, since it may have been charged under that tier.
    pub ceiling: Amounts,
    /// Cap on one request body. The proxy enforces it; no counter is involved.
    pub max_file_size: Option<u64>,
    /// Cap on a whole file, however many requests it takes.
    pub max_object_size: Option<NonZeroU64>,
    pub max_concurrent: Option<u32>,
    /// Bytes over the quota wait for the refill instead of being refused. GCRA only.
    pub paced: bool,
    /// How long a request over the quota may wait for the refill instead of being refused. GCRA only.
    pub max_delay: Micros,
    /// A refusal is reported but not acted on.
    pub shadow: bool,
    /// Whether a charge can ever be given back. If not, no history is kept for that.
    pub refundable: bool,
    /// When these rates took effect. A faster rate than the counter's stored one is backdated to this time, but not
    /// before the counter's last write. It is the time of the reload that brought the rate, 0 for a rate from start-up,
    /// and `MAX_AMOUNT` (no backdating) for limits that come with each call.
    pub in_force_since: Micros,
}

impl Limits {
    /// Limits that restrict nothing yet.
    pub(crate) fn new(period: Micros, algorithm: Algorithm) -> Self {
        Self {
            period,
            calendar: None,
            algorithm,
            quota: Amounts::default(),
            ceiling: Amounts::default(),
            max_file_size: None,
            max_object_size: None,
            max_concurrent: None,
            paced: false,
            max_delay: 0,
            shadow: false,
            refundable: true,
            in_force_since: MAX_AMOUNT,
        }
    }

    /// Windows that follow `calendar`, and restrict nothing yet.
    pub(crate) fn following(calendar: &'static Calendar) -> Self {
        Self { calendar: Some(calendar), ..Self::new(MAX_PERIOD, Algorithm::Window) }
    }

    /// These limits as they apply to a counter. A shadow bucket delays nothing, so with pacing its debt would grow
    /// without end; it reports the excess as a refusal instead.
    pub(crate) fn for_counter(self) -> Self {
        if self.shadow { Self { paced: false, max_delay: 0, ..self } } else { self }
    }

    /// How much of `amount` is charged: bytes count where they have a quota, or go into a report.
    pub(crate) fn counted(&self, kind: Kind, amount: u64) -> u64 {
        // A download costs an extra charge, so it is counted for reports only if some tier limits downloads.
        let reported = || self.calendar.is_some() && (kind == Kind::Upload || self.ceiling[kind] > 0);
        if kind == Kind::Requests || self.quota[kind].is_some() || reported() { amount } else { 0 }
    }

    /// `max_file_size`, if an upload of `size` is more than `allowance` above it.
    pub(crate) fn exceeded_file_size(&self, size: u64, allowance: u64) -> Option<u64> {
        self.max_file_size.filter(|&most| size > most + allowance)
    }

    /// `max_object_size`, if a file of `size` is above it.
    pub(crate) fn exceeded_object_size(&self, size: u64) -> Option<u64> {
        self.max_object_size.map(NonZeroU64::get).filter(|&most| size > most)
    }

    /// The limit that an upload of `size` can never meet: `max_file_size`, or a whole quota that is not paced,
    /// with what was `granted` on top.
    pub(crate) fn exceeded_size_limit(&self, size: u64, allowance: u64, granted: u64) -> Option<u64> {
        let quota = self.quota.upload.map(|quota| quota + granted);
        self.exceeded_file_size(size, allowance).or(quota.filter(|&most| !self.paced && size > most))
    }

    /// Whether an excess of `kind` is slowed down rather than refused.
    pub(crate) fn paces(&self, kind: Kind) -> bool {
        self.paced && kind != Kind::Requests && self.quota[kind].is_some()
    }
}
