//! Holds a frame until it fits its quota, and keeps the connection alive meanwhile.

use std::time::Duration;

use tokio::time::{Instant, sleep_until};

use super::{End, FrameAccount, Relay};
use crate::proxy::account::FrameCost;
use crate::proxy::websocket::state::Phase;
use crate::proxy::websocket::transport::{Ahead, Transport};
use crate::reply::Refusal;

/// How soon a grant, a new tier or a reload reaches a frame that is held.
const RETRY_INTERVAL: Duration = Duration::from_secs(2);
/// Below the idle timeouts of load balancers.
const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(20);
/// The shortest time that common clients wait for the answer to their close frame.
const CLIENTS_CLOSE_TIMEOUT: Duration = Duration::from_secs(10);
/// How much is read past a held frame, to find control frames and the end of the connection.
const READ_AHEAD: usize = 256 * 1024;

/// The wait of one frame.
struct Hold {
    last_heartbeat: Instant,
    /// The source has sent a close frame after the held frame.
    close_follows: bool,
}

impl<T: Transport> Relay<'_, T> {
    /// Returns once the frame at the start of the input has been charged, and may pass.
    pub(super) async fn admit(&mut self, cost: FrameCost) -> Result<FrameAccount, End> {
        let mut hold: Option<Hold> = None;
        let account = loop {
            let mut account = FrameAccount((self.open_account)().map_err(End::Failed)?);
            match account.0.admit_frame(cost, hold.is_some()).await {
                Ok(0) => break account,
                // Charged, and delayed by a pace or by `max_delay`.
                Ok(delay) => {
                    let until = Instant::now() + Duration::from_micros(delay);
                    let hold = hold.get_or_insert_with(|| self.begin_hold(until));
                    while Instant::now() < until {
                        self.hold(hold, until).await?;
                    }
                    break account;
                }
                Err(refusal @ Refusal::RateLimited { wait, .. }) => {
                    let wait = Duration::from_micros(wait);
                    let until = Instant::now() + wait;
                    let hold = hold.get_or_insert_with(|| self.begin_hold(until));
                    self.hold(hold, until).await?;
                    // The client would time out its close before the wait ends, and never learn why.
                    if hold.close_follows && self.is_from_client() && wait > CLIENTS_CLOSE_TIMEOUT {
                        return Err(End::Failed(refusal.into()));
                    }
                }
                Err(refusal) => return Err(End::Failed(refusal.into())),
            }
        };
        // The wait is over, so a notice of it that is still unsent is dropped.
        self.opposite().notice.set(None);
        Ok(account)
    }

    fn begin_hold(&self, until: Instant) -> Hold {
        self.own().phase.set(Phase::Holding);
        if self.is_from_client() {
            self.opposite().ask_for_notice(until);
        }
        Hold { last_heartbeat: Instant::now(), close_follows: false }
    }

    /// Waits towards `until`, but at most one [`RETRY_INTERVAL`]. Pings and pongs overtake what is held.
    async fn hold(&mut self, hold: &mut Hold, until: Instant) -> Result<(), End> {
        let (own, now) = (self.own(), Instant::now());
        // While the client's input is not read, or if its network has failed, only a write reveals that it has gone.
        let interval = if self.state.up.backed_up.get() { RETRY_INTERVAL } else { HEARTBEAT_INTERVAL };
        if now >= hold.last_heartbeat + interval {
            hold.last_heartbeat = now;
            self.state.down.ask_for_heartbeat();
        }
        let until = until.min(now + RETRY_INTERVAL);
        while Instant::now() < until {
            self.send_own_frames().await?;
            // A sink that has sent its close frame takes no more messages, and is waiting for the answering close.
            if own.stop.get().is_some() || self.opposite().has_passed_close() {
                return Err(End::Stopped);
            }
            match self.source.look_ahead(self.is_from_client()) {
                Some(Ahead::PingOrPong(header, frame)) => {
                    self.pass_control(header, frame).await?;
                    continue;
                }
                Some(Ahead::Close) if !std::mem::replace(&mut hold.close_follows, true) => break,
                _ => {}
            }
            // Storage's frames are still delivered after it has gone, since the client is waiting for them.
            if self.is_from_client() && self.source.has_gone() {
                return Err(End::SourceGone);
            }
            let is_full = self.source.buffered().len() >= READ_AHEAD;
            own.set_backed_up(is_full);
            tokio::select! {
                biased;
                () = own.wake.notified() => {}
                () = sleep_until(until) => {}
                _ = self.source.read(), if !is_full && !self.source.has_ended() => {}
            }
        }
        Ok(())
    }
}
