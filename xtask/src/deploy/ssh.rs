//! One connection to a host, by the user's own ssh.

use std::io::{self, BufRead, BufReader, Write};
use std::process::Stdio;
use std::str::FromStr;

use anyhow::{Context, Result, bail};

use crate::shell::command;

/// These two pass through the user's login shell in single quotes. They hold no quote of that kind and no
/// backslash, which is all that shells differ on there.
const AS_ROOT: &str = r#"[ "$(id -u)" = 0 ] || set -- sudo -n "$@"; exec "$@""#;
/// It unpacks beside the files' final place, where programs may run and a rename is atomic.
const UNPACK_AND_RUN: &str = concat!(
    r#"trap "" HUP PIPE; stage=$(mktemp -d /usr/local/.tte-deploy.XXXXXX) && cd "$stage" || exit; "#,
    r#"head -c "$0" | tar -xpf - && sh host.sh "$@" 2>&1; status=$?; rm -rf "$stage"; exit $status"#
);

/// The line with which `host.sh` asks whether it can still be reached.
const QUESTION: &str = "confirm?";
const SSH_FAILED: i32 = 255;

/// The program, and the user's options.
#[derive(Clone)]
pub struct Ssh {
    program: String,
    options: Vec<String>,
}

impl FromStr for Ssh {
    type Err = &'static str;

    fn from_str(line: &str) -> Result<Self, Self::Err> {
        let mut words = line.split_whitespace().map(str::to_owned);
        Ok(Self { program: words.next().ok_or("name a program")?, options: words.collect() })
    }
}

impl Ssh {
    /// Unpacks `payload` on `host`, runs its `host.sh` as root with `words`, and shows what that says.
    pub fn run(&self, host: &str, payload: &[u8], words: &[&str]) -> Result<()> {
        let (size, words) = (payload.len(), words.join(" "));
        let mut ssh = command(&self.program)
            .args(&self.options)
            .args(["-T", "-o", "ConnectTimeout=30", "-o", "ServerAliveInterval=30", "--", host])
            .arg(format!("sh -c '{AS_ROOT}' sh sh -c '{UNPACK_AND_RUN}' {size} {words}"))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .with_context(|| format!("cannot start {}", self.program))?;
        let (mut input, output) = ssh.stdin.take().zip(ssh.stdout.take()).context("ssh has no pipes")?;
        // If a write fails then ssh has ended, and its status says more.
        let _ = input.write_all(payload);
        for line in BufReader::new(output).split(b'\n').map_while(Result::ok) {
            let _ = match String::from_utf8_lossy(&line).as_ref() {
                QUESTION => input.write_all(b"yes\n"),
                line => writeln!(io::stdout(), "{host}: {}", line.replace(char::is_control, " ")),
            };
        }
        match ssh.wait()?.code() {
            Some(0) => Ok(()),
            Some(SSH_FAILED) | None => bail!("ssh failed; a host undoes by itself what was not confirmed"),
            Some(_) => bail!("failed, for the reason above"),
        }
    }
}

/// Accepts what can only be a destination to ssh.
pub fn destination(word: &str) -> Result<String, &'static str> {
    let is_plain = |c: char| c.is_alphanumeric() || "@.-_:%/[]+".contains(c);
    let is_destination = !word.is_empty() && !word.starts_with('-') && word.chars().all(is_plain);
    is_destination.then(|| word.to_owned()).ok_or("write a host as NAME, USER@NAME or ssh://USER@NAME:PORT")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_command_reads_alike_in_every_login_shell() {
        assert!(![AS_ROOT, UNPACK_AND_RUN].concat().contains(['\'', '\\', '\n', '!']));
    }

    #[test]
    fn a_host_is_never_an_option_or_a_list() {
        for good in ["r1", "ops@r1.example", "fe80::1%eth0", "ssh://ops@[2001:db8::1]:2222"] {
            assert_eq!(destination(good).as_deref(), Ok(good));
        }
        for bad in ["", "-v", "r1 r2", "r1,r2", "r1;"] {
            destination(bad).unwrap_err();
        }
    }
}
