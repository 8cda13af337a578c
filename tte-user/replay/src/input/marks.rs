//! Decimal marks in files whose fields are between semicolons, where either a comma or a dot may be one.

use tte_core::text::quoted;

use super::{Error, Result};

const MARKS: [char; 2] = ['.', ','];

/// What the numbers of a file show about a dot and a comma, in that order.
#[derive(Debug, Default)]
pub struct Marks {
    /// Whether any number has it where it cannot separate thousands, as in `0.500` or `12.5`.
    is_decimal: [bool; 2],
    /// The fault of the first number in which it can, such as `1.500`.
    doubts: [Option<Error>; 2],
}

impl Marks {
    /// Looks at a number, which may have a unit. `error` gives a fault its place.
    pub fn see(&mut self, text: &str, error: impl FnOnce(String) -> Error) {
        let end = text.find(|it: char| !it.is_ascii_digit() && !MARKS.contains(&it)).unwrap_or(text.len());
        let (number, rest) = text.split_at(end);
        let Some((whole, fraction)) = number.split_once(MARKS) else { return };
        if fraction.is_empty() || fraction.contains(MARKS) {
            return;
        }
        let mark = usize::from(number.contains(','));
        let has_exponent = rest.strip_prefix(['e', 'E']).is_some_and(|power| power.parse::<i32>().is_ok());
        if has_exponent || fraction.len() != 3 || !(1..=3).contains(&whole.len()) || whole.starts_with('0') {
            self.is_decimal[mark] = true;
        } else if self.doubts[mark].is_none() {
            self.doubts[mark] = Some(error(format!(
                "{} may have a separator of thousands, since the fields are between semicolons; \
                 write {whole}{fraction}{rest}, or {number}0{rest} if it is a fraction",
                quoted(text)
            )));
        }
    }

    /// Judges the whole file. A dot must be shown to be decimal, and a comma is unless a dot is.
    ///
    /// # Errors
    /// A number may have been read a thousand times too small.
    pub fn finish(&mut self) -> Result<()> {
        let Self { is_decimal: [dot, comma], doubts: [at_dot, at_comma] } = std::mem::take(self);
        at_dot.filter(|_| !dot || comma).or(at_comma.filter(|_| dot)).map_or(Ok(()), Err)
    }
}
