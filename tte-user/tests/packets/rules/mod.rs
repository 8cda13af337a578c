//! Traffic rules.

mod actions;
mod random;
mod scan;

use aya::programs::{TestRun, TestRunOptions};
use tte::dataplane::RULES_PROGRAM;
use tte_core::config::ConfiguredRule;
use tte_core::rules::Rule;
use tte_engine::rules::{OwnSession, RuleEntry, RuleId, Timetable};

use crate::rig::{PATH, Rig};

const TC_ACT_UNSPEC: i32 = -1;
const TC_ACT_SHOT: i32 = 2;
const TC_ACT_REDIRECT: i32 = 7;

/// Each text is the body of a `[[rule]]`.
fn parse(rules: &[&str]) -> Vec<Rule> {
    let file: String = rules.iter().map(|rule| format!("[[rule]]\n{}\n", rule.replace("; ", "\n"))).collect();
    let rules = ConfiguredRule::parse_all(file.as_bytes(), "rules.toml").unwrap();
    rules.into_iter().map(|rule| rule.timeless).collect()
}

/// The entries of `rules` in that order, with their places for identifiers. Every redirect takes the rig's path.
fn entries(rules: &[Rule]) -> Vec<RuleEntry<'_>> {
    let entries = (0..).zip(rules).map(|(id, Rule { filter, actions, .. })| RuleEntry {
        id: RuleId(id),
        filter,
        actions,
        path: actions.redirect.as_ref().map(|_| PATH),
    });
    entries.collect()
}

impl Rig {
    fn install(&mut self, rules: &[Rule], acting: Vec<usize>, sessions: &[OwnSession]) {
        let fresh: Vec<_> = (0..rules.len() as u32).map(RuleId).collect();
        self.dataplane.recycle();
        self.dataplane
            .set_rules(&entries(rules), &fresh, sessions, &Timetable { before: acting, after: None })
            .unwrap();
    }

    fn enforce(&mut self, rules: &[&str]) {
        self.install(&parse(rules), (0..rules.len()).collect(), &[]);
    }

    /// What the tc ingress program lets through of `frame`.
    fn admit(&mut self, frame: &[u8]) -> Option<Vec<u8>> {
        self.dataplane.beat();
        self.admit_without_heartbeat(frame)
    }

    fn admit_without_heartbeat(&mut self, frame: &[u8]) -> Option<Vec<u8>> {
        match self.receive(frame) {
            (TC_ACT_UNSPEC, output) => Some(output),
            (TC_ACT_SHOT, _) => None,
            (verdict, _) => panic!("the verdict is {verdict}"),
        }
    }

    /// The verdict of the tc ingress program, and the frame after it.
    fn receive(&mut self, frame: &[u8]) -> (i32, Vec<u8>) {
        let (mut output, context) = (vec![0; frame.len() + 256], self.metadata.context());
        let options = TestRunOptions {
            data_in: Some(frame),
            data_out: Some(&mut output),
            ctx_in: Some(bytemuck::bytes_of(&context)),
            ..TestRunOptions::new()
        };
        let program = self.dataplane.programs().unwrap().classifier(RULES_PROGRAM).unwrap();
        let result = program.test_run(options).unwrap();
        output.truncate(result.data_size_out as usize);
        (result.return_value as i32, output)
    }

    /// The packets that each of the first rules has matched.
    fn hits(&self, rules: usize) -> Vec<u64> {
        (0..rules as u32).map(|id| self.dataplane.hits(RuleId(id)).matched.packets).collect()
    }
}
