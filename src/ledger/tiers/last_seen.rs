//! The tier that each logged-in client was last seen in, for the API, which sees no token.

use compact_str::CompactString;
use foldhash::HashSet;
use foldhash::fast::RandomState;
use indexmap::IndexSet;
use parking_lot::{Mutex, MutexGuard};

use crate::ledger::fingerprint::Fingerprint;
use crate::ledger::memory::Saved;
use crate::ledger::record::{REMOVAL_KEPT, Record, Value};
use crate::ledger::table::Table;
use crate::quota::{DAY, Micros, SECOND};

const MINUTE: Micros = 60 * SECOND;
/// Longer than a month. As in last_seen.lua.
const REMEMBERED_FOR: Micros = 40 * DAY;
const STRIPES: usize = 256;

/// A sighting that Redis is yet to hear of.
pub(crate) struct TierNote {
    pub(in crate::ledger) client: CompactString,
    pub(in crate::ledger) tier: Option<CompactString>,
    /// True unless this process has seen the client in this tier within the minute. Only news gets a call of its own.
    pub(in crate::ledger) is_news: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
struct Sighting {
    /// A position in [`Stripe::tiers`].
    tier: u32,
    /// When it is forgotten, in Unix minutes.
    until: u32,
}

struct Stripe {
    clients: Table<Sighting>,
    /// `None` is for a client that has left its tier.
    tiers: IndexSet<Option<CompactString>, RandomState>,
    /// Holds only names that are in `clients`.
    unsaved: HashSet<Fingerprint>,
}

/// The table of last-seen tiers. Without Redis it holds only clients that have had a tier. When it is full, a new
/// client replaces a random one.
pub(in crate::ledger) struct LastSeen {
    stripes: Box<[Mutex<Stripe>]>,
    stripe_limit: usize,
    saved: Saved,
}

impl LastSeen {
    pub(in crate::ledger) fn new(limit: usize, saved: Saved) -> Self {
        let stripe =
            |_| Mutex::new(Stripe { clients: Table::new(), tiers: Default::default(), unsaved: HashSet::default() });
        Self { stripes: (0..STRIPES).map(stripe).collect(), stripe_limit: (limit / STRIPES).clamp(16, 1 << 24), saved }
    }

    fn lock(&self, client: Fingerprint) -> MutexGuard<'_, Stripe> {
        self.stripes[client.position(STRIPES)].lock()
    }

    /// Records a sighting. Returns whether it is news: a different tier than before, or the first this minute.
    pub(in crate::ledger) fn note(&self, client: Fingerprint, tier: Option<&str>, now: Micros) -> bool {
        let mut stripe = self.lock(client);
        let until = minutes(now + if tier.is_some() { REMEMBERED_FOR } else { REMOVAL_KEPT });
        let known = stripe.clients.find(client).map(|index| (index, stripe.clients.get(index).1));
        let is_same = known.map_or(tier.is_none(), |(_, old)| stripe.tiers[old.tier as usize].as_deref() == tier);
        let worth_saving = match known {
            // With Redis (`Saved::Nothing`) even "no tier" is news, since another instance may have seen one.
            _ if is_same && tier.is_none() && self.saved != Saved::Nothing => return false,
            Some((_, old)) if is_same && old.until == until => return false,
            Some((index, old)) if is_same => {
                stripe.clients.value_mut(index).until = until;
                old.until / minutes(DAY) != until / minutes(DAY)
            }
            _ => {
                stripe.set(client, tier.map(Into::into), until, self.stripe_limit);
                true
            }
        };
        if worth_saving && self.saved == Saved::Everything {
            stripe.unsaved.insert(client);
        }
        true
    }

    pub(in crate::ledger) fn get(&self, client: Fingerprint, now: Micros) -> Option<CompactString> {
        self.lock(client).get(client).filter(|&(_, until)| now < until)?.0
    }

    pub(in crate::ledger) fn sweep(&self, now: Micros) {
        for stripe in &self.stripes {
            let Stripe { clients, unsaved, .. } = &mut *stripe.lock();
            clients.remove_where(|client, sighting| sighting.until <= minutes(now) && !unsaved.contains(&client));
        }
    }

    pub(in crate::ledger) fn unsaved(&self) -> usize {
        self.stripes.iter().map(|stripe| stripe.lock().unsaved.len()).sum()
    }

    /// Takes the changes of one stripe after another, as `Memory::take_changes` does.
    pub(in crate::ledger) fn take_changes(&self, next: &mut usize, most: usize) -> (Vec<Record>, bool) {
        let mut records = Vec::new();
        while let Some(mut stripe) = self.stripes.get(*next).filter(|_| records.len() < most).map(Mutex::lock) {
            for id in std::mem::take(&mut stripe.unsaved) {
                let Some((tier, kept_until)) = stripe.get(id) else { continue };
                records.push(Record { id, period: None, kept_until, name: None, value: Value::LastSeen(tier) });
            }
            *next += 1;
        }
        (records, *next == STRIPES)
    }

    pub(in crate::ledger) fn put_back(&self, client: Fingerprint) {
        let mut stripe = self.lock(client);
        if stripe.clients.find(client).is_some() {
            stripe.unsaved.insert(client);
        }
    }

    /// Loads a sighting from the disk, unless this process has a later one to save.
    pub(in crate::ledger) fn absorb(&self, client: Fingerprint, tier: Option<CompactString>, until: Micros) {
        let mut stripe = self.lock(client);
        if !stripe.unsaved.contains(&client) {
            stripe.set(client, tier, minutes(until), self.stripe_limit);
        }
    }
}

impl Stripe {
    fn get(&self, client: Fingerprint) -> Option<(Option<CompactString>, Micros)> {
        let Sighting { tier, until } = self.clients.get(self.clients.find(client)?).1;
        Some((self.tiers[tier as usize].clone(), Micros::from(until) * MINUTE))
    }

    fn set(&mut self, client: Fingerprint, tier: Option<CompactString>, until: u32, limit: usize) {
        let sighting = Sighting { tier: self.tiers.insert_full(tier).0 as u32, until };
        if let Some(index) = self.clients.find(client) {
            *self.clients.value_mut(index) = sighting;
            return;
        }
        if self.clients.len() >= limit {
            let index = fastrand::usize(..self.clients.len());
            self.unsaved.remove(&self.clients.get(index).0);
            self.clients.swap_remove(index);
        }
        self.clients.push(client, sighting);
    }
}

fn minutes(time: Micros) -> u32 {
    u32::try_from(time / MINUTE).unwrap_or(u32::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tier_is_remembered_for_forty_days_and_saved_once_a_day() {
        let (seen, client, now) = (LastSeen::new(100, Saved::Everything), Fingerprint(1, 2), 20_000 * DAY);
        assert!(!seen.note(client, None, now));
        let steps = [("pro", 0), ("pro", SECOND), ("pro", MINUTE), ("pro", DAY), ("free", DAY)];
        let outcomes = steps
            .map(|(tier, later)| (seen.note(client, Some(tier), now + later), seen.take_changes(&mut 0, 9).0.len()));
        assert_eq!(outcomes, [(true, 1), (false, 0), (true, 0), (true, 1), (true, 1)]);
        assert_eq!([41 * DAY - 1, 41 * DAY].map(|later| seen.get(client, now + later)), [Some("free".into()), None]);

        assert!(seen.note(client, None, now + DAY));
        assert_eq!(
            (seen.get(client, now + DAY), &seen.take_changes(&mut 0, 9).0[0].value),
            (None, &Value::LastSeen(None))
        );
        seen.sweep(now + 2 * DAY);
        assert_eq!(seen.lock(client).clients.len(), 0);
    }

    #[test]
    fn a_flood_of_clients_takes_bounded_room() {
        let seen = LastSeen::new(100 * STRIPES, Saved::Everything);
        (0..1000).for_each(|number| _ = seen.note(Fingerprint(number, 0), Some("pro"), DAY));
        assert_eq!(seen.lock(Fingerprint(0, 0)).clients.len(), 100);
        assert_eq!(seen.unsaved(), 100);
    }
}
