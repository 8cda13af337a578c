//! Prometheus's text format, version 0.0.4.

pub type Labels = Vec<(&'static str, String)>;
/// The value of a metric for one set of labels.
pub type Series = (Labels, f64);

#[derive(Default)]
pub struct Exposition(pub String);

impl Exposition {
    /// Adds a metric that has no labels.
    pub fn single(&mut self, name: &str, help: &str, value: f64) {
        self.family(name, help, [(Vec::new(), value)]);
    }

    /// Adds a metric. By Prometheus's convention, its name tells whether it is a counter.
    pub fn family(&mut self, name: &str, help: &str, series: impl IntoIterator<Item = Series>) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        self.0 += &format!("# HELP {name} {help}\n# TYPE {name} {kind}\n");
        for (labels, value) in series {
            let labels: Vec<_> =
                labels.iter().map(|(key, text)| format!("{key}=\"{}\"", escape(text))).collect();
            let labels = if labels.is_empty() { String::new() } else { format!("{{{}}}", labels.join(",")) };
            self.0 += &format!("{name}{labels} {value}\n");
        }
    }
}

/// Prometheus counts in bytes.
pub fn bytes(bits: u64) -> f64 {
    bits as f64 / 8.0
}

fn escape(text: &str) -> String {
    text.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_cannot_leave_its_label() {
        let mut text = Exposition::default();
        text.family("a_total", "Help.", [(vec![("link", "x\\\"} 1\nb".into())], 2.5)]);
        assert_eq!(
            text.0.lines().skip(1).collect::<Vec<_>>(),
            ["# TYPE a_total counter", r#"a_total{link="x\\\"} 1\nb"} 2.5"#]
        );
    }
}
