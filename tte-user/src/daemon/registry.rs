//! Identifiers that stay with a thing for as long as it is configured.

use std::collections::BTreeMap;

use crate::dataplane::Pool;

pub struct Registry<K> {
    ids: BTreeMap<K, u32>,
    pool: Pool,
    limit: u32,
}

impl<K: Ord + Clone> Registry<K> {
    /// Identifiers run from 1 to below `limit`.
    pub fn new(limit: u32) -> Self {
        Self { ids: BTreeMap::new(), pool: Pool::from(1), limit }
    }

    /// Makes `keys` the registered ones, as far as identifiers last. Returns the identifiers that ended.
    pub fn update(&mut self, keys: impl IntoIterator<Item = K>) -> Vec<u32> {
        let mut old = std::mem::take(&mut self.ids);
        for key in keys {
            let known = self.get(&key).or_else(|| old.remove(&key));
            let id = known.or_else(|| (self.pool.end_after(1) <= self.limit).then(|| self.pool.take()));
            self.ids.extend(id.map(|id| (key, id)));
        }
        old.into_values().inspect(|&id| self.pool.give_back(id)).collect()
    }

    pub fn get<Q: Ord + ?Sized>(&self, key: &Q) -> Option<u32>
    where
        K: std::borrow::Borrow<Q>,
    {
        self.ids.get(key).copied()
    }

    pub fn iter(&self) -> impl Iterator<Item = (&K, u32)> {
        self.ids.iter().map(|(key, &id)| (key, id))
    }

    pub fn recycle(&mut self) {
        self.pool.recycle();
    }
}
