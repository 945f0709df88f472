//! Rates, as people write them.

use std::fmt;
use std::str::FromStr;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rate {
    bits_per_second: u64,
}

/// Below this, one packet takes more than a second and TCP gives up.
const LEAST: u64 = 16_000;
const MOST: u64 = 10_000_000_000_000;

impl Rate {
    pub fn from_bits(bits_per_second: u64) -> Self {
        Self { bits_per_second: bits_per_second.clamp(LEAST, MOST) }
    }

    pub fn bits(self) -> u64 {
        self.bits_per_second
    }

    pub fn bytes(self) -> u64 {
        self.bits_per_second / 8
    }
}

/// How many bits a second one `unit` is. `None` if it is unknown or could mean two things.
fn scale(unit: &str) -> Option<u128> {
    let lower = unit.to_ascii_lowercase();
    let per_second = ["/second", "/sec", "/s", "ps"]
        .into_iter()
        .find(|suffix| lower.ends_with(suffix))
        .unwrap_or("");
    let amount = &lower[..lower.len() - per_second.len()];
    let power = "kmgt".find(amount.chars().next()?).map_or(0, |index| index + 1);
    let (base, size) = match &amount[power.min(1)..] {
        rest if power > 0 && rest.starts_with('i') => (1024u128, &rest[1..]),
        rest => (1000, rest),
    };
    let written = &unit[..amount.len()];
    let bits = match size {
        "bit" | "bits" => 1,
        "byte" | "bytes" => 8,
        // To tc, "mbps" is bytes, and to most people it is bits. Capitals alone say no more.
        "b" if written.ends_with('B') && !unit.ends_with("PS") => 8,
        "b" if written.ends_with('b') && written.starts_with(char::is_uppercase) => 1,
        _ => return None,
    };
    Some(bits * base.pow(power.try_into().ok()?))
}

impl FromStr for Rate {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let compact: String = text.split_whitespace().collect();
        let (number, unit) = compact.split_at(
            compact
                .find(|c: char| !c.is_ascii_digit() && c != '.' && c != '_')
                .unwrap_or(compact.len()),
        );
        let number = number.replace('_', "");
        let (whole, fraction) = number.split_once('.').unwrap_or((&number, ""));
        let (Ok(digits), Some(scale)) = (
            format!("{whole}{fraction}").parse::<u64>(),
            unit.is_ascii().then(|| scale(unit)).flatten(),
        ) else {
            return Err(format!(
                "{text:?} is not a rate with a clear unit; write, for example, \"200Mbit\" or \"25MB/s\""
            ));
        };
        let divisor = u32::try_from(fraction.len())
            .ok()
            .and_then(|places| 10u128.checked_pow(places))
            .unwrap_or(u128::MAX);
        match u64::try_from(u128::from(digits) * scale / divisor) {
            Ok(bits_per_second @ LEAST..=MOST) => Ok(Self { bits_per_second }),
            _ => Err(format!(
                "{text:?} is not between {} and {}",
                Self::from_bits(LEAST),
                Self::from_bits(MOST)
            )),
        }
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (mut number, mut prefixes) = (self.bits_per_second, &["", "k", "M", "G", "T"][..]);
        while number.is_multiple_of(1000) && prefixes.len() > 1 {
            (number, prefixes) = (number / 1000, &prefixes[1..]);
        }
        write!(f, "{number}{}bit", prefixes[0])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_clear_spelling_is_read() {
        for text in [
            "200Mbit",
            "200 Mbit/s",
            "200MBIT",
            "200mbit",
            "25MB/s",
            "25 MBps",
            "200Mbps",
            "200Mb/s",
            "0.2Gbit",
            " 25 mbytes/sec",
            "200_000kbit",
            "200000000bit",
        ] {
            assert_eq!(
                text.parse::<Rate>().map(|rate| rate.to_string()),
                Ok("200Mbit".into()),
                "{text}"
            );
        }
        assert_eq!("1MiB/s".parse::<Rate>().unwrap().bytes(), 1 << 20);
    }

    #[test]
    fn an_ambiguous_or_absurd_rate_is_refused() {
        for text in [
            "200",
            "200M",
            "200mbps",
            "200mb/s",
            "200MBPS",
            "1,5Gbit",
            "1.2.3Mbit",
            "-1Mbit",
            "Mbit",
            "0Mbit",
            "1bit",
            "99999Tbit",
            "5 µbit",
            "",
        ] {
            assert!(text.parse::<Rate>().is_err(), "{text}");
        }
    }
}
