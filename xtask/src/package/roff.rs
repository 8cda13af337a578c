//! Makes tte.toml(5) of the configuration's reference, so that there is only one.
//!
//! It knows the Markdown of that page: headings, paragraphs, tables, code and links.

/// The manual page for the text of docs/configuration.md.
pub fn configuration_page(markdown: &str, version: &str) -> String {
    let head = format!(".TH TTE.TOML 5 \"\" \"tte {version}\"\n.nh\n.ad l\n.SH NAME\n");
    let mut page = vec![head + "tte.toml \\- the configuration of tte\n.SH DESCRIPTION"];
    let mut lines = markdown.lines().filter(|line| !line.starts_with("|--")).peekable();
    while let Some(line) = lines.next() {
        if line.starts_with("```") {
            let code = lines.by_ref().take_while(|line| !line.starts_with("```"));
            let code: String = code.map(|line| format!("\\&{}\n", escape(line))).collect();
            page.push(format!(".RS 4\n.nf\n{code}.fi\n.RE"));
        } else if line.starts_with('|') {
            let titles = cells(line);
            while let Some(row) = lines.next_if(|line| line.starts_with('|')) {
                page.push(item(&titles, &cells(row)));
            }
        } else if let Some(heading) = line.strip_prefix("## ") {
            page.push(format!(".SH\n{}", inline(heading)));
        } else if line.is_empty() {
            page.push(".PP".to_owned());
        } else if !line.starts_with("# ") {
            page.push(inline(line.trim_start_matches("### ")));
        }
    }
    page.join("\n") + "\n.SH SEE ALSO\n.BR tte (8),\n.BR tte\\-check (8),\n.BR tte\\-init (8)\n"
}

fn cells(row: &str) -> Vec<&str> {
    row.trim_matches('|').split(" | ").map(str::trim).collect()
}

/// A row as a term and its meaning, with the columns between them in brackets.
fn item(titles: &[&str], cells: &[&str]) -> String {
    let [term, between @ .., meaning] = cells else { return inline(&cells.concat()) };
    let notes = titles.iter().skip(1).zip(between);
    let notes: String = notes.map(|(title, cell)| format!(" ({}: {cell})", title.to_lowercase())).collect();
    format!(".TP\n{}\n{}", inline(&format!("{term}{notes}")), inline(meaning))
}

/// Sets code in bold, and leaves of a link only its words.
fn inline(text: &str) -> String {
    let mut text = text.to_owned();
    while let Some(close) = text.find("](")
        && let Some(end) = text[close..].find(')')
    {
        text.replace_range(close..=close + end, "");
        // Brackets within code are part of the words.
        let is_prose = |index: &usize| text[..*index].matches('`').count().is_multiple_of(2);
        if let Some(open) = text[..close].rmatch_indices('[').map(|(index, _)| index).find(is_prose) {
            text.remove(open);
        }
    }
    let set = |(index, part): (usize, &str)| match index % 2 {
        0 => escape(&part.replace('*', "")),
        _ => format!("\\fB{}\\fR", escape(part)),
    };
    format!("\\&{}", text.split('`').enumerate().map(set).collect::<String>())
}

fn escape(text: &str) -> String {
    text.replace('\\', "\\e").replace('-', "\\-").replace('\'', "\\(aq")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn links_keep_their_words_and_text_is_never_a_request() {
        assert_eq!(inline(".so [`[igp]`](a.md#b) or *x-y*"), r"\&.so \fB[igp]\fR or x\-y");
    }

    #[test]
    fn a_row_is_a_term_with_its_default() {
        let page =
            configuration_page("| Key | Default | Meaning |\n|---|---|---|\n| `a` | none | So. |", "1");
        assert!(page.contains(".TP\n\\&\\fBa\\fR (default: none)\n\\&So.\n"), "{page}");
    }
}
