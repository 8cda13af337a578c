//! Runs one of the operator's commands.

use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use tokio::io::AsyncReadExt;
use tokio::process::{ChildStderr, Command};
use tokio::time::{sleep, timeout};

/// How much of a command's standard error goes into a warning.
const COMPLAINT_BYTES: u64 = 400;
/// How long that is waited for after the command has ended: a child of its own may keep the pipe open.
const LAST_WORDS: Duration = Duration::from_millis(50);

/// A line for the shell. Values reach it only through the environment, so they are never read as code.
pub struct Job {
    pub event: &'static str,
    pub line: String,
    pub environment: Vec<(&'static str, String)>,
    pub timeout: Duration,
}

impl Job {
    pub async fn run(&self) -> Result<()> {
        let mut shell = Command::new("/bin/sh");
        shell.args(["-c", &self.line]).envs(self.environment.iter().cloned()).process_group(0);
        // systemd's tools would report to the service manager in the daemon's name.
        shell.env_remove("NOTIFY_SOCKET");
        shell.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::piped());
        let mut child = shell.spawn().context("could not be started")?;
        let (stderr, mut complaint) = (child.stderr.take(), Vec::new());
        let ended = async {
            let status = timeout(self.timeout, child.wait()).await;
            if status.as_ref().is_ok_and(|status| status.as_ref().is_ok_and(|status| !status.success())) {
                sleep(LAST_WORDS).await;
            }
            status
        };
        let status = tokio::select! {
            status = ended => status,
            never = listen(stderr, &mut complaint) => match never {},
        };
        let Ok(status) = status else {
            // It has not been waited for, so the group is still its own.
            child.id().map(|id| killpg(Pid::from_raw(id.cast_signed()), Signal::SIGKILL));
            bail!("was killed after {:?}; make it quicker, or raise timeout in [notify]", self.timeout);
        };
        let (status, complaint) = (status?, String::from_utf8_lossy(&complaint));
        ensure!(status.success(), "{}", format!("failed ({status}) {complaint}").trim_end());
        Ok(())
    }
}

/// Keeps the start of what is written, and reads on so that the writer never waits.
async fn listen(stderr: Option<ChildStderr>, start: &mut Vec<u8>) -> std::convert::Infallible {
    if let Some(mut stderr) = stderr {
        (&mut stderr).take(COMPLAINT_BYTES).read_to_end(start).await.ok();
        tokio::io::copy(&mut stderr, &mut tokio::io::sink()).await.ok();
    }
    std::future::pending().await
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn failure(line: &str, timeout: Duration) -> Option<String> {
        let job =
            Job { event: "", line: line.into(), environment: vec![("V", "$(exit 3); 'x".into())], timeout };
        job.run().await.err().map(|error| error.to_string())
    }

    #[tokio::test]
    async fn a_failure_has_its_status_and_first_words_and_values_stay_text() {
        let patience = Duration::from_secs(60);
        let told = failure(r#"echo "$V" >&2; exit 7"#, patience).await;
        assert_eq!(told.as_deref(), Some("failed (exit status: 7) $(exit 3); 'x"));
        assert_eq!(failure("head -c 1000000 /dev/zero >&2", patience).await, None);
    }

    #[tokio::test]
    async fn a_command_that_hangs_is_killed_with_its_children() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let line = format!("sleep 600 & echo /proc/$!/cmdline > {}; wait", file.path().display());
        let mut child = String::new();
        // On a busy machine the shell may be killed before it has a child.
        while child.is_empty() {
            let told = failure(&line, Duration::from_millis(300)).await.unwrap();
            assert!(told.starts_with("was killed after 300ms"), "{told}");
            child = std::fs::read_to_string(&file).unwrap();
        }
        let is_running = || std::fs::read(child.trim()).is_ok_and(|words| !words.is_empty());
        tte_lab::wait_for("the child to end", || (!is_running()).then_some(()).context("it runs")).unwrap();
    }
}
