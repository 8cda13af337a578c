//! Dense identifiers that are not reused while a packet may still hold them.

use std::collections::BTreeMap;
use std::hash::Hash;
use std::ops::Range;

use rustc_hash::FxHashMap;

/// Hands out identifiers. A freed one returns after two calls of [`Pool::recycle`].
#[derive(Debug)]
pub struct Pool {
    end: u32,
    free: Vec<u32>,
    just_freed: Vec<u32>,
    cooling: Vec<u32>,
}

impl Pool {
    /// A pool whose identifiers begin at `first`.
    pub fn from(first: u32) -> Self {
        Self { end: first, free: Vec::new(), just_freed: Vec::new(), cooling: Vec::new() }
    }

    /// An identifier that nothing refers to.
    pub fn take(&mut self) -> u32 {
        self.free.pop().unwrap_or_else(|| {
            self.end += 1;
            self.end - 1
        })
    }

    /// Takes back an identifier that no table refers to any more.
    pub fn give_back(&mut self, id: u32) {
        self.just_freed.push(id);
    }

    /// Ends a grace period.
    pub fn recycle(&mut self) {
        self.free.extend(std::mem::replace(&mut self.cooling, std::mem::take(&mut self.just_freed)));
        if self.free.is_empty() {
            self.free.shrink_to_fit();
        }
    }

    /// One more than the highest identifier ever handed out.
    pub fn end(&self) -> u32 {
        self.end
    }

    /// What [`Pool::end`] would be after taking `more`.
    pub fn end_after(&self, more: usize) -> u32 {
        self.end + more.saturating_sub(self.free.len()) as u32
    }
}

/// Gives equal values one identifier, from 1 up, for as long as anything uses them.
#[derive(Debug)]
pub struct Interner<T> {
    ids: FxHashMap<T, u32>,
    entries: Vec<Option<Shared<T>>>,
    pool: Pool,
}

#[derive(Debug)]
struct Shared<T> {
    value: T,
    users: u32,
}

impl<T> Default for Interner<T> {
    fn default() -> Self {
        Self { ids: FxHashMap::default(), entries: Vec::new(), pool: Pool::from(1) }
    }
}

impl<T: Clone + Eq + Hash> Interner<T> {
    /// Counts one more user of `value`. `create` is called with its identifier if it is new.
    pub fn acquire(&mut self, value: &T, create: impl FnOnce(u32)) -> u32 {
        let id = self.ids.get(value).copied().unwrap_or_else(|| {
            let id = self.pool.take();
            self.ids.insert(value.clone(), id);
            self.entries.resize_with(self.pool.end() as usize, || None);
            create(id);
            id
        });
        self.entries[id as usize].get_or_insert_with(|| Shared { value: value.clone(), users: 0 }).users += 1;
        id
    }

    /// Counts one more user of the value with this identifier.
    pub fn share(&mut self, id: u32) {
        self.entries[id as usize].iter_mut().for_each(|shared| shared.users += 1);
    }

    /// Counts one user fewer, and returns the value if that was the last. Identifier 0 is ignored.
    pub fn release(&mut self, id: u32) -> Option<T> {
        let last = self.entries.get_mut(id as usize)?.take_if(|shared| {
            shared.users -= 1;
            shared.users == 0
        })?;
        self.ids.remove(&last.value);
        self.pool.give_back(id);
        Some(last.value)
    }

    pub fn get(&self, id: u32) -> Option<&T> {
        Some(&self.entries.get(id as usize)?.as_ref()?.value)
    }

    pub fn id(&self, value: &T) -> Option<u32> {
        self.ids.get(value).copied()
    }

    pub fn iter(&self) -> impl Iterator<Item = (u32, &T)> {
        (0..).zip(&self.entries).filter_map(|(id, shared)| Some((id, &shared.as_ref()?.value)))
    }

    pub fn count(&self) -> usize {
        self.ids.len()
    }

    pub fn end_after(&self, more: usize) -> u32 {
        self.pool.end_after(more)
    }

    pub fn recycle(&mut self) {
        self.pool.recycle();
    }
}

/// Identifiers that stay with a thing for as long as it is configured.
pub(crate) struct Registry<K> {
    ids: BTreeMap<K, u32>,
    pool: Pool,
    limit: u32,
}

impl<K: Ord + Clone> Registry<K> {
    /// Identifiers are taken from `ids`.
    pub(crate) fn new(ids: Range<u32>) -> Self {
        Self { ids: BTreeMap::new(), pool: Pool::from(ids.start), limit: ids.end }
    }

    /// Makes `keys` the registered ones, as far as identifiers last. Returns the identifiers that ended.
    pub(crate) fn update(&mut self, keys: impl IntoIterator<Item = K>) -> Vec<u32> {
        let mut old = std::mem::take(&mut self.ids);
        for key in keys {
            let known = self.get(&key).or_else(|| old.remove(&key));
            let id = known.or_else(|| (self.pool.end_after(1) <= self.limit).then(|| self.pool.take()));
            self.ids.extend(id.map(|id| (key, id)));
        }
        old.into_values().inspect(|&id| self.pool.give_back(id)).collect()
    }

    pub(crate) fn get<Q: Ord + ?Sized>(&self, key: &Q) -> Option<u32>
    where
        K: std::borrow::Borrow<Q>,
    {
        self.ids.get(key).copied()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (&K, u32)> {
        self.ids.iter().map(|(key, &id)| (key, id))
    }

    pub(crate) fn recycle(&mut self) {
        self.pool.recycle();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn freed_identifier_waits_a_whole_grace_period() {
        let mut pool = Pool::from(5);
        let first = pool.take();
        pool.give_back(first);
        pool.recycle();
        assert_eq!(pool.take(), 6);
        pool.recycle();
        assert_eq!(pool.end_after(1), 7);
        assert_eq!(pool.take(), first);
    }

    #[test]
    fn value_lives_until_its_last_user_leaves() {
        let (mut interner, mut created) = (Interner::default(), 0);
        let ids = ["a", "a", "b"].map(|value| interner.acquire(&value, |_| created += 1));
        assert_eq!((ids, created), ([1, 1, 2], 2));
        assert_eq!(interner.release(1), None);
        assert_eq!(interner.release(1), Some("a"));
        assert_eq!(interner.iter().collect::<Vec<_>>(), [(2, &"b")]);
    }
}
