//! Reads and writes the tier that a client was last seen in, when there is no charge to send it with.

use compact_str::CompactString;

use super::Redis;
use crate::ledger::TierNote;

impl Redis {
    /// If it fails, the client's next request tries again within a minute.
    pub(in crate::ledger) async fn send_note(&self, note: &TierNote) {
        let key = self.shared.namespace.last_seen(&note.client);
        _ = self.client.run_aside(&self.shared.scripts.note_tier(&key, note.tier.as_deref()), None).await;
    }

    /// The outer `None` means that Redis gave no usable answer, and the inner that it has no tier for `client`.
    pub(in crate::ledger) async fn last_seen(&self, client: &str) -> Option<Option<CompactString>> {
        let reply = self.run(self.shared.scripts.read_tier(&self.shared.namespace.last_seen(client))).await.ok()?;
        let tier = CompactString::from_utf8(reply.get(size_of::<f64>()..)?).ok()?;
        Some(Some(tier).filter(|tier| !tier.is_empty()))
    }
}
