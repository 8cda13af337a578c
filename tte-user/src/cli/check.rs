//! `tte check`.

use std::path::Path;

use anyhow::{Result, ensure};
use serde::Serialize;
use tte_core::config::Config;

use super::format::count;
use super::table::paragraphs;
use super::{Output, status};
use crate::api::{CheckReport, Finding, Severity};
use crate::config_file;
use crate::error::BadInput;

#[derive(Serialize)]
struct Verdict<'a> {
    ok: bool,
    #[serde(flatten)]
    report: &'a CheckReport,
}

/// Reads the file at `path`, has `examine` hold it against the machine, and prints the findings.
///
/// # Errors
/// The findings that are errors, as bad input.
pub fn execute(path: &Path, examine: impl FnOnce(&Config) -> CheckReport, output: &mut Output) -> Result<()> {
    let report = report_on(path, examine);
    let errors: Vec<_> = report.messages(Severity::Error).collect();
    output.print(&Verdict { ok: errors.is_empty(), report: &report }, |_| for_people(&report))?;
    ensure!(errors.is_empty(), BadInput::new(errors.join("\n")));
    Ok(())
}

fn report_on(path: &Path, examine: impl FnOnce(&Config) -> CheckReport) -> CheckReport {
    let (severity, message, mut report) = match config_file::load(path) {
        Ok(config) => {
            let links = count(config.links.len() as u64, "link");
            let backups = count(config.backups.len() as u64, "backup");
            (Severity::Ok, format!("{}: {links}, {backups}", config.place), examine(&config))
        }
        Err(error) => (Severity::Error, error.to_string(), CheckReport::default()),
    };
    report.findings.insert(0, Finding { severity, message });
    report
}

/// Errors are left out, because they follow on standard error.
fn for_people(report: &CheckReport) -> Vec<String> {
    let findings = report.findings.iter().filter(|finding| finding.severity < Severity::Error);
    let findings = findings.map(|Finding { severity, message }| format!("{severity}: {message}"));
    paragraphs([findings.collect(), status::hooks(&report.hooks)])
}

#[cfg(test)]
mod tests {
    use std::fs;

    use tempfile::NamedTempFile;

    use super::*;
    use crate::error::is_bad_input;

    fn check(text: &str, kernel: Severity) -> Result<()> {
        let file = NamedTempFile::new().unwrap();
        fs::write(&file, text).unwrap();
        let examine = |config: &Config| {
            let mut report = CheckReport::default();
            report.add(kernel, config.links[0].error("it has no speed"));
            report
        };
        execute(file.path(), examine, &mut Output::new(false))
    }

    #[test]
    fn errors_of_the_file_or_the_machine_are_bad_input_and_warnings_are_not() {
        let good = "[[link]]\ninterface = 'eth1'";
        check(good, Severity::Warning).unwrap();
        for (text, part) in [(good, ":2: link \"eth1\": it has no speed"), ("hue = 1", ":1: unknown key")] {
            let error = check(text, Severity::Error).unwrap_err();
            assert!(is_bad_input(&error) && error.to_string().contains(part), "{error}");
        }
    }
}
