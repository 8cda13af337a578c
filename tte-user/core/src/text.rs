//! Text at the edges: files as people save them come in, and foreign text goes out to terminals.

use std::borrow::Cow;
use std::io::Read;

use encoding_rs_io::DecodeReaderBytesBuilder;

/// Why bytes are not text that tte can read.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("{problem}; save the file as UTF-8")]
pub struct DecodeError {
    /// The line of the first fault, from 1.
    pub line: usize,
    problem: Problem,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
enum Problem {
    #[error("byte {0:#04x} is not UTF-8, so this may be a legacy code page such as Windows-1252")]
    NotUtf8(u8),
    #[error("there is a NUL byte, so this is UTF-16 without a byte order mark, or binary data")]
    Nul,
}

const BYTE_ORDER_MARK: char = '\u{feff}';

/// Converts `bytes` to UTF-8 if they start with the byte order mark of UTF-16, and otherwise passes them on.
pub fn transcoded(bytes: impl Read) -> impl Read {
    DecodeReaderBytesBuilder::new().utf8_passthru(true).build(bytes)
}

/// The text of a whole file, with LF for line ends.
///
/// # Errors
/// As for [`utf8`].
pub fn decode(bytes: &[u8]) -> Result<String, DecodeError> {
    let mut converted = Vec::new();
    transcoded(bytes).read_to_end(&mut converted).expect("reading from memory cannot fail");
    Ok(with_unix_line_ends(utf8(converted)?.trim_start_matches(BYTE_ORDER_MARK)))
}

/// Checks bytes that have been [`transcoded`].
///
/// # Errors
/// They are not UTF-8 text. A code page cannot be told from its bytes, and a guess would misread names.
pub fn utf8(bytes: Vec<u8>) -> Result<String, DecodeError> {
    if bytes.contains(&0) {
        return Err(fault_after(bytes.split(|&byte| byte == 0).next().unwrap_or_default(), Problem::Nul));
    }
    String::from_utf8(bytes).map_err(|error| {
        let (good, bad) = error.as_bytes().split_at(error.utf8_error().valid_up_to());
        fault_after(good, Problem::NotUtf8(bad[0]))
    })
}

fn with_unix_line_ends(text: &str) -> String {
    // CR CR LF is what is left of CRLF after a second conversion.
    text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n")
}

fn fault_after(good: &[u8], problem: Problem) -> DecodeError {
    DecodeError {
        line: 1 + with_unix_line_ends(&String::from_utf8_lossy(good)).matches('\n').count(),
        problem,
    }
}

/// Escapes whatever could drive a terminal, start a new line, reorder text or hide in it.
pub fn printable(text: &str) -> Cow<'_, str> {
    if !text.contains(needs_escape) {
        return Cow::Borrowed(text);
    }
    let mut safe = String::with_capacity(text.len());
    for character in text.chars() {
        if needs_escape(character) {
            safe.extend(character.escape_default());
        } else {
            safe.push(character);
        }
    }
    Cow::Owned(safe)
}

fn needs_escape(character: char) -> bool {
    // Zero-width characters, line separators and the bidirectional controls of Unicode Annex 9.
    character.is_control()
        || matches!(character, '\u{61c}' | '\u{200b}'..='\u{200f}' | '\u{2028}'..='\u{202e}')
        || matches!(character, '\u{2060}'..='\u{2069}' | BYTE_ORDER_MARK)
}

/// Foreign text as it goes into a message: printable, in quotes, and cut short if it is long.
pub fn quoted(text: &str) -> String {
    const MAX_CHARACTERS: usize = 60;
    match text.char_indices().nth(MAX_CHARACTERS) {
        Some((end, _)) => format!("\"{}...\"", printable(&text[..end])),
        None => format!("\"{}\"", printable(text)),
    }
}

/// The candidate that `word` most likely is a misspelling of, if any is close.
pub fn closest<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    const CHARACTERS_PER_TYPO: usize = 3;
    let word = word.to_lowercase();
    candidates
        .into_iter()
        .filter(|candidate| word.len() <= 2 * candidate.len())
        .map(|candidate| (strsim::osa_distance(&word, &candidate.to_lowercase()), candidate))
        .filter(|(typos, candidate)| *typos <= candidate.len() / CHARACTERS_PER_TYPO)
        .min_by_key(|(typos, _)| *typos)
        .map(|(_, candidate)| candidate)
}

/// ` (did you mean "eth1"?)` for the [`closest`] candidate, or nothing.
pub fn guess<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> String {
    closest(word, candidates).map(|meant| format!(" (did you mean \"{meant}\"?)")).unwrap_or_default()
}

/// `1 flow`, `2 flows`.
pub fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    const CLEAN: &str = "# Zürich 🚆\nmode = \"observe\"\n";

    fn as_utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
        text.encode_utf16().flat_map(bytes).collect()
    }

    #[test]
    fn every_mix_of_mark_line_end_and_encoding_reads_like_the_clean_file() {
        for mark in ["", "\u{feff}"] {
            for line_end in ["\n", "\r\n", "\r", "\r\r\n"] {
                let text = format!("{mark}{}", CLEAN.replace('\n', line_end));
                let wide = [u16::to_le_bytes, u16::to_be_bytes].map(|unit| as_utf16(&text, unit));
                for bytes in wide.into_iter().filter(|_| !mark.is_empty()).chain([text.into()]) {
                    assert_eq!(decode(&bytes).as_deref(), Ok(CLEAN), "{bytes:?}");
                }
            }
        }
    }

    #[test]
    fn other_encodings_are_refused_with_their_line() {
        let cases: [(&[u8], _, _); 6] = [
            (b"a\r\n# Z\xfcrich", 2, Problem::NotUtf8(0xfc)),
            (b"\xff\xfe\0\0a\0\0\0", 1, Problem::Nul),
            (b"\0\0\0a", 1, Problem::Nul),
            (b"a\0\n\0b\0", 1, Problem::Nul),
            (b"\0a\0\n\0b", 1, Problem::Nul),
            (b"\x7fELF\x02\0\0", 1, Problem::Nul),
        ];
        for (bytes, line, problem) in cases {
            assert_eq!(decode(bytes), Err(DecodeError { line, problem }), "{bytes:?}");
        }
    }

    #[test]
    fn terminal_controls_are_escaped_and_letters_are_kept() {
        assert_eq!(printable("Zürich\x1b[2J\n\u{9b}\u{202e}"), r"Zürich\u{1b}[2J\n\u{9b}\u{202e}");
    }

    #[test]
    fn long_text_is_cut_between_characters() {
        assert_eq!(quoted(&"ü".repeat(1000)), format!("\"{}...\"", "ü".repeat(60)));
    }

    #[test]
    fn only_near_misses_are_suggested() {
        let keys = ["interface", "interval", "high", "high-samples"];
        assert_eq!(closest("intreface", keys), Some("interface"));
        assert_eq!(closest("HIGH_SAMPLES", keys), Some("high-samples"));
        assert_eq!(closest("colour", keys), None);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn any_bytes_give_clean_text_or_a_line_in_the_file(bytes in prop::collection::vec(any::<u8>(), 0..12)) {
            match decode(&bytes) {
                Ok(text) => prop_assert!(!text.contains(['\r', '\0'])),
                Err(error) => prop_assert!((1..=bytes.len()).contains(&error.line)),
            }
        }
    }
}
