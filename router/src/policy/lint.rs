//! Finds rules that can never match.

use super::{Match, Policy, Problem, Protocol, Selector};

/// Comparing each rule with all before it is quadratic. This many comparisons take about a second.
const BUDGET: usize = 100_000_000;

fn covers(ours: &[Selector], theirs: &[Selector]) -> bool {
    ours.is_empty()
        || (!theirs.is_empty()
            && theirs.iter().all(|their| ours.iter().any(|our| our.covers(their))))
}

impl Match {
    /// Whether this matches every connection that `other` does.
    fn covers(&self, other: &Self) -> bool {
        let ports = || {
            let within = |theirs: &crate::PortRange| {
                self.ports.iter().any(|ours| ours.first <= theirs.first && theirs.last <= ours.last)
            };
            other.protocol != Some(Protocol::Icmp)
                && !other.ports.is_empty()
                && other.ports.iter().all(within)
        };
        self.protocol.is_none_or(|protocol| other.protocol == Some(protocol))
            && (self.ports.is_empty() || ports())
            && covers(&self.to, &other.to)
            && covers(&self.from, &other.from)
    }
}

impl Policy {
    pub fn warnings(&self) -> Vec<Problem> {
        let (mut warnings, mut spent) = (Vec::new(), 0);
        for (index, rule) in self.rules.iter().enumerate() {
            let mut warn = |message| warnings.push(Problem { line: rule.line, message });
            spent += index;
            if spent > BUDGET {
                warn("there are too many rules to check the rest for ones that never match".into());
                break;
            }
            let loopback = |selector: &Selector| matches!(selector, Selector::Prefix(prefix) if prefix.addr().is_loopback());
            let only_loopback =
                |selectors: &[Selector]| !selectors.is_empty() && selectors.iter().all(loopback);
            if only_loopback(&rule.matches.from) || only_loopback(&rule.matches.to) {
                warn(format!(
                    "{:?} can never match: policy does not apply to a container's loopback",
                    rule.label
                ));
            } else if let Some(earlier) =
                self.rules[..index].iter().find(|earlier| earlier.matches.covers(&rule.matches))
            {
                warn(format!(
                    "{:?} can never match: {:?}, on line {}, comes first and matches all that it does",
                    rule.label, earlier.label, earlier.line
                ));
            }
        }
        warnings
    }
}
