//! An interface's name as the kernel has it now. The mirror's may be out of date, and has its control characters replaced.

use std::ffi::CString;
use std::io;

use nix::net::if_::if_indextoname;

/// # Errors
/// `ENXIO` if the interface has gone, or there is no descriptor to ask with.
pub fn current_name(ifindex: u32) -> io::Result<CString> {
    // nix does not take libc's null pointer for an error, and returns an empty name.
    let name = if_indextoname(ifindex)?;
    if name.is_empty() { Err(io::Error::last_os_error()) } else { Ok(name) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn interface_that_has_gone_is_an_error() {
        assert_eq!(current_name(1).unwrap(), c"lo".to_owned());
        assert_eq!(current_name(i32::MAX as u32).unwrap_err().raw_os_error(), Some(libc::ENXIO));
    }
}
