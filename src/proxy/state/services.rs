//! What a worker keeps across reloads.

use std::cell::Cell;
use std::rc::Rc;

use crate::ledger::Ledger;
use crate::telemetry::Recorder;

pub(crate) struct Services {
    pub ledger: Ledger,
    pub recorder: Recorder,
    /// Requests that may still owe the ledger a refund.
    pub open_accounts: Cell<usize>,
    /// Requests whose client has gone, and that still wait for storage's answer.
    pub detached: Cell<usize>,
    pub draining: Cell<bool>,
}

impl Services {
    pub(crate) fn new(ledger: Ledger, recorder: Recorder) -> Rc<Self> {
        Rc::new(Self {
            ledger,
            recorder,
            open_accounts: Cell::new(0),
            detached: Cell::new(0),
            draining: Cell::new(false),
        })
    }
}
