//! The licences of the crates that tte is built from.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;
use std::path::Path;
use std::{env, fs};

use anyhow::{Context, Result};
use serde_json::Value;

use crate::cargo::{cargo, checkout, target_directory};
use crate::shell::Run;

/// The binary, and the eBPF programs inside it.
const ROOTS: [&str; 2] = ["tte", "tte-ebpf"];
const FILE_NAMES: [&str; 6] = ["LICENSE", "LICENCE", "UNLICENSE", "COPYING", "COPYRIGHT", "NOTICE"];
const PREAMBLE: &str = "\
tte is built from the crates below, and from Rust's standard library, which is under MIT OR Apache-2.0.
The licences and notices that they come with follow the list.
";

/// The text. It is kept until the dependencies change, since tests make packages as root, who may have no cargo.
pub fn notices() -> Result<String> {
    let kept = target_directory()?.join("THIRD-PARTY-NOTICES");
    let written = |path: &Path| path.metadata().and_then(|it| it.modified()).ok();
    if written(&kept) > written(&checkout().join("Cargo.lock")).max(written(&env::current_exe()?)) {
        return Ok(fs::read_to_string(&kept)?);
    }
    let metadata = cargo("metadata")
        .args([
            "--format-version=1",
            "--locked",
            "--filter-platform=host-tuple",
            "--features=tte-ebpf/programs",
        ])
        .current_dir(checkout())
        .read()?;
    let text = compose(&shipped(&serde_json::from_str(&metadata)?))?;
    fs::write(&kept, &text).with_context(|| format!("cannot write {}", kept.display()))?;
    Ok(text)
}

fn list(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

/// The packages of others that [`ROOTS`] depend on, other than to be built or tested, by name.
fn shipped(metadata: &Value) -> Vec<&Value> {
    let (packages, nodes) = (&metadata["packages"], &metadata["resolve"]["nodes"]);
    let roots = list(packages).filter(|it| it["source"].is_null() && ROOTS.contains(&text(&it["name"])));
    let (mut queue, mut reached): (Vec<_>, _) = (roots.map(|it| text(&it["id"])).collect(), BTreeSet::new());
    while let Some(id) = queue.pop() {
        if reached.insert(id) {
            let dependencies =
                list(nodes).filter(|node| node["id"] == id).flat_map(|node| list(&node["deps"]));
            let normal = dependencies.filter(|it| list(&it["dep_kinds"]).any(|used| used["kind"].is_null()));
            queue.extend(normal.map(|it| text(&it["pkg"])));
        }
    }
    let mut shipped: Vec<_> =
        list(packages).filter(|it| !it["source"].is_null() && reached.contains(text(&it["id"]))).collect();
    shipped.sort_by_key(|it| (text(&it["name"]), text(&it["version"])));
    shipped
}

/// A line for each package, and then each distinct text once.
fn compose(packages: &[&Value]) -> Result<String> {
    let (mut all, mut texts) = (format!("{PREAMBLE}\n"), BTreeMap::<String, Vec<String>>::new());
    for package in packages {
        let name = format!("{} {}", text(&package["name"]), text(&package["version"]));
        let licence = package["license"].as_str();
        let licence =
            licence.with_context(|| format!("{name} names no licence; see whether tte may ship it"))?;
        writeln!(all, "{}", format!("{name}: {licence} {}", text(&package["repository"])).trim_end())?;
        let found = licence_texts(&Path::new(text(&package["manifest_path"])).with_file_name(""))?;
        if found.is_empty() {
            let authors: Vec<_> = list(&package["authors"]).map(text).collect();
            let authors =
                if authors.is_empty() { "see its repository".to_owned() } else { authors.join(", ") };
            writeln!(all, "    It comes without the text of its licence. Authors: {authors}")?;
        }
        found.into_iter().for_each(|found| texts.entry(found).or_default().push(name.clone()));
    }
    let mut texts: Vec<_> = texts.into_iter().map(|(text, names)| (names.join("\n"), text)).collect();
    texts.sort();
    let rule = "=".repeat(80);
    texts.iter().try_for_each(|(names, text)| writeln!(all, "\n{rule}\n{names}\n{rule}\n\n{text}"))?;
    Ok(all)
}

fn licence_texts(directory: &Path) -> Result<BTreeSet<String>> {
    let mut texts = BTreeSet::new();
    for entry in fs::read_dir(directory).with_context(|| format!("cannot read {}", directory.display()))? {
        let path = entry?.path();
        let name = path.file_name().unwrap_or_default().to_string_lossy().to_uppercase();
        if !FILE_NAMES.iter().any(|start| name.starts_with(start)) {
            continue;
        }
        let files = match fs::read_dir(&path) {
            Ok(inside) => inside.map(|entry| Ok(entry?.path())).collect::<Result<_>>()?,
            Err(_) => vec![path],
        };
        for file in files {
            let bytes = fs::read(&file).with_context(|| format!("cannot read {}", file.display()))?;
            texts.insert(String::from_utf8_lossy(&bytes).replace('\r', "").trim_matches('\n').to_owned());
        }
    }
    Ok(texts)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn what_the_binary_depends_on_is_listed_with_each_text_once_and_must_have_a_licence() -> Result<()> {
        let directory = tempfile::tempdir()?;
        fs::write(directory.path().join("License-MIT.md"), "Copyright Somebody\r\n")?;
        let package = |name: &str, source: Option<&str>| {
            let manifest = directory.path().join("Cargo.toml");
            json!({ "id": name, "name": name, "version": "1", "source": source, "license": "MIT", "manifest_path": manifest })
        };
        let on = |name: &str, kind: Option<&str>| json!({ "pkg": name, "dep_kinds": [{ "kind": kind }] });
        let other = |name| package(name, Some("registry"));
        let mut metadata = json!({
            "packages": [package("tte", None), other("near"), other("far"), other("tester")],
            "resolve": { "nodes": [
                { "id": "tte", "deps": [on("near", None), on("tester", Some("dev"))] },
                { "id": "near", "deps": [on("far", None)] },
            ] },
        });
        let all = compose(&shipped(&metadata))?;
        assert!(
            all.contains("\n\nfar 1: MIT\nnear 1: MIT\n\n") && all.contains("=\nfar 1\nnear 1\n="),
            "{all}"
        );
        assert_eq!((all.matches("Copyright Somebody\n").count(), all.contains("tester")), (1, false));

        metadata["packages"][2]["license"].take();
        assert!(compose(&shipped(&metadata)).unwrap_err().to_string().starts_with("far 1 names no licence"));
        Ok(())
    }
}
