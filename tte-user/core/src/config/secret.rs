//! Passwords, which no message or log shows.

use std::fmt;

use super::error::Result;
use super::value::Value;

/// `TCP_MD5SIG_MAXKEYLEN`.
const MAX_TCP_MD5_BYTES: usize = 80;

/// A password, which debugging output does not show.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret(String);

impl Secret {
    pub fn new(password: impl Into<String>) -> Self {
        Self(password.into())
    }

    pub fn expose(&self) -> &[u8] {
        self.0.as_bytes()
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

pub(super) fn read(value: Value<'_>, max_bytes: usize) -> Result<Secret> {
    let password = value.text("").ok().filter(|text| text.len() <= max_bytes).map(Secret::new);
    password.ok_or_else(|| value.error(format!("write the password in quotes, with 1 to {max_bytes} bytes")))
}

pub(super) fn read_tcp_md5(value: Value<'_>) -> Result<Secret> {
    read(value, MAX_TCP_MD5_BYTES)
}
