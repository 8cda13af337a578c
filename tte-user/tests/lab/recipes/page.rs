//! The recipes as the manual prints them, and the checks that all of them get.

use anyhow::{Context, Result, ensure};
use tte_core::config::{Backup, Config, SourceKind};
use tte_lab::{Daemon, Installation, Namespace, Outcome};

use crate::harness::{BINARY, Tte};

const PAGE: &str = include_str!("../../../../docs/recipes.md");

/// A section of the page that has a configuration.
pub struct Recipe {
    pub title: &'static str,
    text: &'static str,
}

impl Recipe {
    pub fn all() -> Vec<Self> {
        let sections = PAGE.split("\n## ").filter_map(|section| section.split_once('\n'));
        let sections = sections.map(|(title, text)| Self { title, text });
        sections.filter(|section| section.text.contains("```toml")).collect()
    }

    /// The contents of the code blocks in a language.
    pub fn code(&self, language: &str) -> String {
        self.text.split("```").skip(1).step_by(2).filter_map(|block| block.strip_prefix(language)).collect()
    }

    /// Runs the shell commands, `tte check` and the daemon, and then lowers the capacities to the lab's.
    /// `sections` are added to the configuration.
    pub fn start(&self, router: &Namespace, sections: &str) -> Result<Tte> {
        router.sh(&self.code("sh"))?;
        let text = self.code("toml") + sections;
        let installation = Installation::new(BINARY, &text)?;
        println!("{}", Outcome::of(installation.command(router, &["check"]))?.success()?);
        let tte = Tte::from(Daemon::start(installation, router)?);

        let config = Config::parse(text.as_bytes(), "tte.toml")?;
        for link in &config.links {
            tte.link(&link.interface)?;
        }
        let is_local = |backup: &&Backup| matches!(backup.source.kind(), None | Some(SourceKind::Routes));
        let local_backups = config.backups.iter().filter(is_local).count();
        tte.until("every backup that needs no IGP to be usable", |status| {
            let backups = status["backups"].as_array().into_iter().flatten();
            backups.filter(|backup| backup["usable"] == true).count() >= local_backups
        })?;

        tte.installation.configure(&with_lab_capacities(&text)?)?;
        tte.ask(&["reload"])?.success()?;
        Ok(tte)
    }
}

/// Divides each capacity and commit by 100, so that 1 Gbit/s becomes the 10 Mbit/s of the lab's links.
fn with_lab_capacities(config: &str) -> Result<String> {
    let scale = |line: &str| {
        let Some((key @ ("capacity" | "capacity-in" | "commit"), rate)) = line.split_once(" = ") else {
            return Ok(format!("{line}\n"));
        };
        let rate: tte_core::units::Rate = rate.trim_matches('"').parse().context("not a rate")?;
        Ok(format!("{key} = \"{}bit\"\n", rate.as_f64() / 100.0))
    };
    ensure!(config.contains("\ncapacity = "), "the recipe states no capacity");
    config.lines().map(scale).collect()
}
