//! A hash table with little memory overhead per entry.
//!
//! Entries sit side by side in small pages, found through an index of positions. All pages have one size, so a growing
//! table copies no entries and leaves no holes that the allocator cannot reuse.

use hashbrown::HashTable;

use super::fingerprint::Fingerprint;

const PAGE: usize = 16;

type Pages<V> = Vec<Vec<(Fingerprint, V)>>;

fn at<V>(pages: &Pages<V>, position: usize) -> &(Fingerprint, V) {
    &pages[position / PAGE][position % PAGE]
}

/// Holds at most `u32::MAX` entries, at the positions below its length.
pub(super) struct Table<V> {
    index: HashTable<u32>,
    pages: Pages<V>,
}

impl<V> Table<V> {
    pub(super) fn new() -> Self {
        Self { index: HashTable::new(), pages: Vec::new() }
    }

    pub(super) fn len(&self) -> usize {
        self.index.len()
    }

    pub(super) fn find(&self, name: Fingerprint) -> Option<usize> {
        self.index.find(name.0, |&position| self.get(position as usize).0 == name).map(|&position| position as usize)
    }

    pub(super) fn get(&self, position: usize) -> &(Fingerprint, V) {
        at(&self.pages, position)
    }

    pub(super) fn value_mut(&mut self, position: usize) -> &mut V {
        &mut self.pages[position / PAGE][position % PAGE].1
    }

    /// `name` must not be in the table.
    pub(super) fn push(&mut self, name: Fingerprint, value: V) {
        let position = self.len();
        if position.is_multiple_of(PAGE) {
            self.pages.push(Vec::with_capacity(PAGE));
        }
        self.pages[position / PAGE].push((name, value));
        self.index.insert_unique(name.0, position as u32, |&other| at(&self.pages, other as usize).0.0);
    }

    /// The last entry takes the place of the one removed.
    pub(super) fn swap_remove(&mut self, position: usize) {
        let last = self.len() - 1;
        if let Ok(entry) = self.index.find_entry(at(&self.pages, position).0.0, |&it| it as usize == position) {
            entry.remove();
        }
        if let Some(moved) = self.pages[last / PAGE].pop()
            && let Some(indexed) = self.index.find_mut(moved.0.0, |&it| it as usize == last)
        {
            *indexed = position as u32;
            self.pages[position / PAGE][position % PAGE] = moved;
        }
        self.pages.truncate(last.div_ceil(PAGE));
    }

    pub(super) fn remove_where(&mut self, mut unwanted: impl FnMut(Fingerprint, &V) -> bool) {
        for position in (0..self.len()).rev() {
            let (name, value) = self.get(position);
            if unwanted(*name, value) {
                self.swap_remove(position);
            }
        }
        self.shrink();
    }

    /// Frees the index's spare room, once that is most of it.
    pub(super) fn shrink(&mut self) {
        if self.len() < self.index.capacity() / 4 {
            self.index.shrink_to_fit(|&position| at(&self.pages, position as usize).0.0);
            self.pages.shrink_to_fit();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn agrees_with_a_list_as_it_grows_and_shrinks() {
        let mut random = fastrand::Rng::with_seed(1);
        // Few distinct hashes, so that many names collide in the index.
        let name = |number: u64| Fingerprint(number % 7, number);
        let (mut table, mut list) = (Table::new(), Vec::new());
        for number in 0..1500 {
            if random.u8(0..4) < if number < 500 { 3 } else { 1 } {
                table.push(name(number), number);
                list.push(number);
            } else if !list.is_empty() {
                let position = random.usize(..list.len());
                table.swap_remove(position);
                assert_eq!(table.find(name(list.swap_remove(position))), None);
                table.shrink();
            }
            assert_eq!((table.len(), table.pages.len()), (list.len(), list.len().div_ceil(PAGE)));
            for (position, &kept) in list.iter().enumerate().step_by(5) {
                assert_eq!((table.find(name(kept)), table.get(position).1), (Some(position), kept));
            }
        }
        assert!(table.index.capacity() < 64, "the index held about 250 entries and should have shrunk");
    }
}
