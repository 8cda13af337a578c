//! Reading a recording, as far as it is whole.

use std::io::{self, BufRead, ErrorKind, Read};

use super::{BLOCK_HEADER_BYTES, Entry, MAGIC, MAX_BLOCK_BYTES, VERSION};
use crate::Result;
use crate::input::{InputFile, Notes, Progress};

/// Whether a file that starts with `head` is a recording, of any version, or the beginning of one.
pub fn is_recording(head: &[u8]) -> bool {
    const NAME_BYTES: usize = 8;
    head.starts_with(&MAGIC[..NAME_BYTES])
}

/// Gives each entry to `visit`, up to the end of the file or its first damaged block.
///
/// # Errors
/// The file is not a recording or comes from a later tte, or `visit` fails.
pub fn read_entries(
    file: &InputFile,
    progress: &Progress,
    notes: &mut Notes,
    mut visit: impl FnMut(Entry) -> Result<()>,
) -> Result<()> {
    let mut bytes = file.bytes(progress)?;
    let mut offset = read_header(file, &mut bytes)?;
    let mut block = Vec::new();
    let flaw = loop {
        match read_block(&mut bytes, &mut block) {
            Ok(true) => offset += BLOCK_HEADER_BYTES + block.len(),
            Ok(false) => return Ok(()),
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => break "cut short",
            Err(error) if error.kind() == ErrorKind::InvalidData => break "damaged",
            Err(error) => return Err(file.io_error(&error)),
        }
        let mut rest = &block[..];
        while !rest.is_empty() {
            let is_in_range =
                |entry: &Entry| !matches!(entry, Entry::Origin(time) if i64::try_from(time.0).is_err());
            let next = postcard::take_from_bytes(rest).ok().filter(|(entry, _)| is_in_range(entry));
            let unknown =
                || file.error(format!("an entry before byte {offset} is unknown to this tte; upgrade tte"));
            let (entry, after) = next.ok_or_else(unknown)?;
            rest = after;
            visit(entry)?;
        }
    };
    notes.add("cut", || format!("{}: it is {flaw} after byte {offset}, and was read that far", file.name()));
    Ok(())
}

/// Returns the header's length.
fn read_header(file: &InputFile, bytes: &mut impl Read) -> Result<usize> {
    let (mut magic, mut version) = ([0; MAGIC.len()], [0; 4]);
    bytes
        .read_exact(&mut magic)
        .and_then(|()| bytes.read_exact(&mut version))
        .map_err(|e| file.io_error(&e))?;
    match u32::from_le_bytes(version) {
        _ if magic != *MAGIC => Err(file.error("it is damaged, as by a transfer as text; copy it again")),
        1..=VERSION => Ok(magic.len() + version.len()),
        other => Err(file.error(format!(
            "it has version {other}, and this tte reads up to version {VERSION}; upgrade tte"
        ))),
    }
}

/// `false` at the end of the file.
fn read_block(bytes: &mut impl BufRead, block: &mut Vec<u8>) -> io::Result<bool> {
    if bytes.fill_buf()?.is_empty() {
        return Ok(false);
    }
    let mut header = [[0; 4]; 2];
    bytes.read_exact(header.as_flattened_mut())?;
    let [length, crc] = header.map(u32::from_le_bytes);
    // After a power cut, a file may end in zeros.
    if !(1..=MAX_BLOCK_BYTES).contains(&(length as usize)) {
        return Err(ErrorKind::InvalidData.into());
    }
    block.clear();
    if bytes.take(length.into()).read_to_end(block)? < length as usize {
        return Err(ErrorKind::UnexpectedEof.into());
    }
    if crc32fast::hash(block) == crc { Ok(true) } else { Err(ErrorKind::InvalidData.into()) }
}
