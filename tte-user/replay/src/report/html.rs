//! Text and tables in HTML.

use std::fmt::{self, Write};

use tte_core::text::printable;

/// Text that stays text, in an element or an attribute.
pub struct Text<'a>(pub &'a str);

impl fmt::Display for Text<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        printable(self.0).chars().try_for_each(|character| match character {
            '&' => f.write_str("&amp;"),
            '<' => f.write_str("&lt;"),
            '>' => f.write_str("&gt;"),
            '"' => f.write_str("&quot;"),
            '\'' => f.write_str("&#39;"),
            plain => f.write_char(plain),
        })
    }
}

/// An empty cell shows a dash.
pub fn table<const N: usize>(
    f: &mut fmt::Formatter<'_>,
    id: &str,
    headings: &[&str],
    rows: impl Iterator<Item = [String; N]>,
) -> fmt::Result {
    write!(f, "<div class=\"scroll\"><table id=\"{id}\">\n<thead><tr>")?;
    headings.iter().try_for_each(|heading| write!(f, "<th>{}</th>", Text(heading)))?;
    writeln!(f, "</tr></thead>\n<tbody>")?;
    for row in rows {
        write!(f, "<tr>")?;
        row.iter()
            .try_for_each(|cell| write!(f, "<td>{}</td>", Text(if cell.is_empty() { "–" } else { cell })))?;
        writeln!(f, "</tr>")?;
    }
    writeln!(f, "</tbody>\n</table></div>")
}

/// A section of sentences, unless there are none.
pub fn list(f: &mut fmt::Formatter<'_>, id: &str, heading: &str, sentences: &[String]) -> fmt::Result {
    if sentences.is_empty() {
        return Ok(());
    }
    writeln!(f, "<h2>{heading}</h2>\n<ul id=\"{id}\">")?;
    sentences.iter().try_for_each(|sentence| writeln!(f, "<li>{}</li>", Text(sentence)))?;
    writeln!(f, "</ul>")
}
