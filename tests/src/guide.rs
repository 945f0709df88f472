//! A page of the manual, whose shell commands are run as they stand.

use crate::{Machine, programs};

/// Dropping it checks that no command was left out.
pub struct Guide {
    name: &'static str,
    /// Each with the heading that it is under.
    blocks: Vec<(String, String)>,
    done: Vec<bool>,
}

impl Guide {
    pub fn open(name: &'static str) -> Self {
        let text =
            std::fs::read_to_string(programs::checkout().join(format!("docs/{name}.md"))).unwrap();
        let (mut lines, mut heading, mut blocks) = (text.lines(), "", Vec::new());
        while let Some(line) = lines.next() {
            if line.starts_with("```") {
                let block: Vec<_> = lines.by_ref().take_while(|line| *line != "```").collect();
                blocks.extend((line == "```sh").then(|| (heading.into(), block.join("\n"))));
            } else if line.starts_with('#') {
                heading = line.trim_start_matches(['#', ' ']);
            }
        }
        Self { name, done: vec![false; blocks.len()], blocks }
    }

    /// Runs the commands under `heading`, and returns what they printed.
    #[track_caller]
    pub fn follow(&mut self, machine: &Machine, heading: &str) -> String {
        let chosen =
            self.blocks.iter().zip(&mut self.done).filter(|((under, _), _)| under == heading);
        let script: Vec<_> = chosen
            .map(|((_, block), done)| {
                *done = true;
                block.as_str()
            })
            .collect();
        assert!(!script.is_empty(), "{}.md has no commands under {heading:?}", self.name);
        machine.sh(&script.join("\n"))
    }
}

impl Drop for Guide {
    fn drop(&mut self) {
        let skipped = self.blocks.iter().zip(&self.done).find(|(_, done)| !**done);
        assert!(
            std::thread::panicking() || skipped.is_none(),
            "no test runs this of {}.md: {skipped:?}",
            self.name
        );
    }
}
