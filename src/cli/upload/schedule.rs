//! The queue: which file starts when, and which is tried again.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;

use super::attempt::{Outcome, Upload, Verdict};
use super::budget::{Budget, Clearance, Ticket};
use super::client::Client;
use super::payload::Payload;
use super::progress::{Progress, rounded};

const FIRST_BACKOFF: Duration = Duration::from_millis(500);
const LONGEST_BACKOFF: Duration = Duration::from_secs(30);
/// How far down the queue to look for a file that fits what is left of the quota.
const LOOKAHEAD: usize = 1000;

struct Job {
    upload: Upload,
    retries_used: u32,
    not_before: Instant,
    /// This try only asks how long the wait really is, so its refusal does not count as a retry.
    is_probe: bool,
}

/// A refusal whose wait was above `max_wait`. Files that are no smaller need not ask again.
#[derive(Clone, Copy)]
struct LongRefusal {
    length: u64,
    until: Instant,
}

pub(super) struct Schedule<'a> {
    queue: VecDeque<Job>,
    budget: Budget,
    parallel: usize,
    retries: u32,
    max_wait: Duration,
    long_refusal: Option<LongRefusal>,
    progress: &'a mut Progress,
}

impl<'a> Schedule<'a> {
    pub(super) fn new(
        payloads: Vec<Payload>,
        parallel: usize,
        retries: u32,
        max_wait: Duration,
        progress: &'a mut Progress,
    ) -> Self {
        let job = |payload| Job {
            upload: Upload::new(payload),
            retries_used: 0,
            not_before: Instant::now(),
            is_probe: false,
        };
        let queue = payloads.into_iter().map(job).collect();
        Self { queue, budget: Budget::default(), parallel, retries, max_wait, long_refusal: None, progress }
    }

    pub(super) async fn run(mut self, client: &Client) {
        let mut running = FuturesUnordered::new();
        while !(self.queue.is_empty() && running.is_empty()) {
            let now = Instant::now();
            let next = if running.len() < self.parallel { self.next_job(now, running.is_empty()) } else { Err(None) };
            match next {
                Ok(job) if let Some(wait) = self.known_long_wait(&job, now) => {
                    self.refuse_to_wait(&job, "the quota is spent", wait)
                }
                Ok(mut job) => {
                    let ticket = self.budget.start(job.upload.payload.length(), now);
                    let bar = self.progress.start(&job.upload.payload);
                    running.push(async move { (job.upload.attempt(client, &bar).await, job, ticket, bar) });
                }
                Err(wake_at) => {
                    // A retry announces its own wait.
                    if let Some(at) = wake_at.filter(|_| running.is_empty() && self.queue[0].retries_used == 0) {
                        self.progress.waiting(at - now);
                    }
                    tokio::select! {
                        Some((mut outcome, job, ticket, bar)) = running.next() => {
                            self.progress.stop(&bar);
                            self.account(&mut outcome, ticket, running.len());
                            self.conclude(job, outcome.verdict);
                        }
                        () = tokio::time::sleep_until(wake_at.unwrap_or(now).into()), if wake_at.is_some() => {}
                    }
                }
            }
        }
    }

    /// The first file that may start now, or else the earliest known time at which one may.
    fn next_job(&mut self, now: Instant, is_idle: bool) -> Result<Job, Option<Instant>> {
        let mut earliest = None;
        for (index, job) in self.queue.iter().enumerate().take(LOOKAHEAD) {
            let clearance = self.budget.clearance(job.upload.payload.length(), now);
            // The budget can overestimate a wait, so the server is asked before the file is given up.
            let is_probe = is_idle && matches!(clearance, Clearance::At(at) if at - now > self.max_wait);
            let at = match clearance {
                Clearance::Go => job.not_before,
                Clearance::At(_) if is_probe => job.not_before,
                Clearance::At(at) => at.max(job.not_before),
                Clearance::AfterReply => continue,
            };
            if at <= now {
                return self.queue.remove(index).map(|job| Job { is_probe, ..job }).ok_or(None);
            }
            earliest = Some(at.min(earliest.unwrap_or(at)));
        }
        Err(earliest)
    }

    fn known_long_wait(&self, job: &Job, now: Instant) -> Option<Duration> {
        let refusal = self.long_refusal.filter(|refusal| job.upload.payload.length() >= refusal.length)?;
        Some(refusal.until - now).filter(|&wait| wait > self.max_wait)
    }

    fn account(&mut self, outcome: &mut Outcome, ticket: Ticket, others_in_flight: usize) {
        let now = Instant::now();
        match (&outcome.verdict, outcome.readings.take()) {
            // The other files are not held, since a smaller one may still fit.
            (Verdict::SlowDown { retry_after, .. }, _) if *retry_after > self.max_wait => self.budget.withdraw(ticket),
            (Verdict::SlowDown { retry_after, .. }, _) => {
                self.budget.refused(ticket, now + *retry_after);
                // A cap on concurrent requests shows in no header of most dialects.
                if others_in_flight > 0 {
                    self.parallel = self.parallel.min(others_in_flight);
                }
            }
            (_, Some(readings)) => self.budget.admitted(ticket, readings, now),
            _ => self.budget.withdraw(ticket),
        }
    }

    fn conclude(&mut self, mut job: Job, verdict: Verdict) {
        let (cause, least_wait) = match verdict {
            Verdict::Stored { url } => return self.progress.stored(&job.upload, &url),
            Verdict::Failed { cause } => return self.give_up(&job, cause),
            Verdict::SlowDown { cause, retry_after } if retry_after > self.max_wait => {
                let length = job.upload.payload.length();
                self.long_refusal = Some(LongRefusal { length, until: Instant::now() + retry_after });
                return self.refuse_to_wait(&job, &cause, retry_after);
            }
            Verdict::SlowDown { .. } if job.is_probe => return self.queue.push_front(job),
            Verdict::SlowDown { cause, retry_after } => (cause, retry_after),
            Verdict::Interrupted { cause } => (cause, Duration::ZERO),
        };
        if job.retries_used == self.retries {
            return self.give_up(&job, format!("{cause}; gave up after {} retries", self.retries));
        }
        let wait = backoff(job.retries_used, least_wait, fastrand::f64());
        self.progress.retrying(&job.upload.payload.source.path, &cause, wait);
        job.retries_used += 1;
        job.not_before = Instant::now() + wait;
        self.queue.push_front(job);
    }

    fn refuse_to_wait(&mut self, job: &Job, cause: &str, wait: Duration) {
        self.give_up(job, format!("{cause}; the wait of {} is above --max-wait", rounded(wait)));
    }

    fn give_up(&mut self, job: &Job, mut cause: String) {
        if job.upload.maybe_stored {
            cause += "; the reply to one try was lost, so the server may have the file";
        }
        self.progress.failed(&job.upload.payload.source.path, &cause);
    }
}

/// Doubles with each retry. The jitter (0 to 1) comes on top of the server's own wait, so that
/// clients that were given the same time do not all return at once.
fn backoff(retries_used: u32, least_wait: Duration, jitter: f64) -> Duration {
    let half = FIRST_BACKOFF.saturating_mul(2_u32.saturating_pow(retries_used)).min(LONGEST_BACKOFF) / 2;
    half.max(least_wait) + half.mul_f64(jitter)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn backoff_doubles_up_to_a_cap_and_never_undercuts_the_server() {
        let span =
            |retries, least| [0.0, 1.0].map(|jitter| backoff(retries, Duration::from_secs(least), jitter).as_millis());
        assert_eq!([span(0, 0), span(1, 0), span(3, 0)], [[250, 500], [500, 1000], [2000, 4000]]);
        assert_eq!(span(u32::MAX, 0), [15_000, 30_000]);
        assert_eq!(span(0, 60), [60_000, 60_250]);
    }
}
