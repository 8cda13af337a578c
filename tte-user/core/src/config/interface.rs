//! The names of interfaces.

use super::error::Result;
use super::value::Value;
use crate::text::quoted;

/// `ALTIFNAMSIZ`, less the final NUL.
const MAX_BYTES: usize = 127;

/// Tells whether two different names belong to one interface.
pub type SameInterface<'a> = &'a dyn Fn(&str, &str) -> bool;

/// A name as tte keeps it. Names end up on terminals, so control characters are replaced, as they are in the names
/// that the kernel reports.
pub fn interface_name(text: &str) -> String {
    text.replace(char::is_control, "\u{fffd}")
}

/// Any name that `ip` takes after `dev`.
pub(super) fn read(value: Value<'_>) -> Result<String> {
    // The kernel takes the spaces of Unicode for letters.
    let name = value.untrimmed_text("eth1")?.trim_ascii();
    if name.len() > MAX_BYTES {
        return Err(value.error(format!("{} is too long; use at most {MAX_BYTES} bytes", quoted(name))));
    }
    if name.contains(|c: char| c.is_ascii_whitespace() || matches!(c, '/' | '\0')) {
        return Err(
            value.error(format!("{} cannot name an interface; use a name from `ip link`", quoted(name)))
        );
    }
    Ok(interface_name(name))
}
