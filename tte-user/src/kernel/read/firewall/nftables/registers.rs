//! The registers through which the expressions of a rule pass values.

use std::rc::Rc;

use tte_engine::system::ruleset::{Scope, Unknown, Value};

const WORD: usize = size_of::<u32>();
const WORDS: usize = 20;
/// A value that is put together from more loads than this is left unknown.
const MAX_LOADS: usize = 32;

/// For each word, the value that it is a part of and its offset in that.
#[derive(Default)]
pub struct Registers([Option<(Rc<Value>, usize)>; WORDS]);

/// The first five registers have four words each. The numbers from 8 on name the single words of the last four.
fn first_word(register: u32) -> usize {
    (if register <= libc::NFT_REG_4 as u32 { register * 4 } else { register - 4 }) as usize
}

impl Registers {
    pub fn store(&mut self, register: u32, value: Value) {
        let mut loads = 0;
        value.visit(&mut |_| loads += 1);
        let value = Rc::new(if loads > MAX_LOADS { obscure(value.length()) } else { value });
        for (word, offset) in
            self.0.iter_mut().skip(first_word(register)).zip((0..value.length()).step_by(WORD))
        {
            *word = Some((Rc::clone(&value), offset));
        }
    }

    /// The value that starts in a register.
    pub fn whole(&self, register: u32) -> Value {
        let stored = self.0.get(first_word(register)).and_then(Option::as_ref);
        self.load(register, stored.map_or(WORD, |(value, offset)| value.length() - offset))
    }

    pub fn load(&self, register: u32, length: usize) -> Value {
        let Some(words) = self.0.get(first_word(register)..).and_then(|it| it.get(..length.div_ceil(WORD)))
        else {
            return obscure(length.min(WORDS * WORD));
        };
        let runs = words.chunk_by(|one, next| match (one, next) {
            (Some((one, offset)), Some((next, after))) => Rc::ptr_eq(one, next) && offset + WORD == *after,
            _ => false,
        });
        let mut rest = length;
        let mut parts: Vec<_> = runs
            .map(|run| {
                let length = rest.min(run.len() * WORD);
                rest -= length;
                run[0]
                    .as_ref()
                    .map_or_else(|| obscure(length), |(value, at)| Value::clone(value).slice(*at, length))
            })
            .collect();
        if parts.len() == 1 { parts.remove(0) } else { Value::Concatenation(parts) }
    }
}

/// What an expression that is not known has stored.
fn obscure(length: usize) -> Value {
    Unknown::new("value", (), Scope::Path).value(length)
}
