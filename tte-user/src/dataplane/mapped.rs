//! Arrays that are shared with the eBPF programs through memory, with no system call for an access.

#![allow(unsafe_code, reason = "the kernel reads and writes this memory while we do")]

use std::io;
use std::marker::PhantomData;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};

use bytemuck::Pod;
use memmap2::{MmapOptions, MmapRaw};

/// The bytes that change in one store.
pub const WORD: usize = size_of::<u64>();

/// An array of `T`, accessed a word at a time. Indices out of range panic, as on a slice.
pub struct Mapped<T> {
    memory: MmapRaw,
    len: u32,
    entry: PhantomData<T>,
}

impl<T: Pod> Mapped<T> {
    /// The kernel pads values to 8 bytes, so only such types have the same stride on both sides.
    const WORDS: usize = {
        assert!(size_of::<T>().is_multiple_of(WORD));
        size_of::<T>() / WORD
    };

    /// Maps a `BPF_F_MMAPABLE` array of `len` entries.
    pub fn of_map(map: BorrowedFd<'_>, len: u32) -> io::Result<Self> {
        let memory = Self::options(len).map_raw(map.as_raw_fd())?;
        Ok(Self { memory, len, entry: PhantomData })
    }

    /// Zeroed memory of this process, whose pages exist only once they are written.
    pub fn in_memory(len: u32) -> io::Result<Self> {
        Ok(Self { memory: Self::options(len).map_anon()?.into(), len, entry: PhantomData })
    }

    fn options(len: u32) -> MmapOptions {
        let mut options = MmapOptions::new();
        options.len(len as usize * Self::WORDS * WORD);
        options
    }

    pub fn len(&self) -> u32 {
        self.len
    }

    pub fn bytes(&self) -> usize {
        self.memory.len()
    }

    pub fn words(&self) -> &[AtomicU64] {
        // SAFETY: the mapping is page-aligned, this long, and lives as long as `self`. Atomics allow others to
        // change it meanwhile.
        unsafe { std::slice::from_raw_parts(self.memory.as_ptr().cast(), self.memory.len() / WORD) }
    }

    /// One entry as 32-bit words.
    pub fn half_words(&self, index: u32) -> &[AtomicU32] {
        let words = self.entry(index);
        // SAFETY: the same memory at a weaker alignment. `Mapped` is written by one thread only, so accesses of
        // different sizes do not race.
        unsafe { std::slice::from_raw_parts(words.as_ptr().cast(), words.len() * 2) }
    }

    pub fn first_word(&self, index: u32) -> &AtomicU64 {
        &self.entry(index)[0]
    }

    fn entry(&self, index: u32) -> &[AtomicU64] {
        &self.words()[index as usize * Self::WORDS..][..Self::WORDS]
    }

    pub fn get(&self, index: u32) -> T {
        let mut value = T::zeroed();
        for (bytes, word) in bytemuck::bytes_of_mut(&mut value).chunks_exact_mut(WORD).zip(self.entry(index))
        {
            bytes.copy_from_slice(&word.load(Ordering::Relaxed).to_ne_bytes());
        }
        value
    }

    /// Each word changes in one store, after everything written before it. Words that stay the same are not
    /// written, which spares other CPUs' caches.
    pub fn set(&self, index: u32, value: &T) {
        for (bytes, word) in bytemuck::bytes_of(value).chunks_exact(WORD).zip(self.entry(index)) {
            store(word, bytemuck::pod_read_unaligned(bytes));
        }
    }

    pub fn write(&self, first: u32, values: &[T]) {
        let words = &self.words()[first as usize * Self::WORDS..][..values.len() * Self::WORDS];
        for (bytes, word) in bytemuck::cast_slice::<T, u8>(values).chunks_exact(WORD).zip(words) {
            store(word, bytemuck::pod_read_unaligned(bytes));
        }
    }

    pub fn copy_from(&self, other: &Self) {
        for (to, from) in self.words().iter().zip(other.words()) {
            let word = from.load(Ordering::Relaxed);
            // The target is fresh, and touching its pages for zeros would only cost page faults.
            if word != 0 {
                to.store(word, Ordering::Relaxed);
            }
        }
    }
}

fn store(word: &AtomicU64, value: u64) {
    if word.load(Ordering::Relaxed) != value {
        word.store(value, Ordering::Release);
    }
}
