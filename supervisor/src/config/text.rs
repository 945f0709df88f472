//! Reads a file that a person saved, with whatever editor.

use std::io::{self, Read};
use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

/// Reads UTF-8 or UTF-16, with or without a byte-order mark, and gives lines that end in `\n`.
pub fn read(path: &Path, max_bytes: u64) -> io::Result<String> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)?.take(max_bytes + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > max_bytes {
        return Err(io::Error::other(format!(
            "it is larger than the limit of {} MiB",
            max_bytes >> 20
        )));
    }
    decode(&bytes)
}

fn decode(bytes: &[u8]) -> io::Result<String> {
    // These files start with ASCII, so in UTF-16 one of the first two bytes is zero.
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [0, 1..=127, ..] => (UTF_16BE, 0),
        [1..=127, 0, ..] => (UTF_16LE, 0),
        _ => (UTF_8, 0),
    });
    let (text, malformed) = encoding.decode_without_bom_handling(&bytes[mark..]);
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    match text.lines().position(|line| line.contains(['\u{fffd}', '\0'])) {
        Some(line) if malformed || text.contains('\0') => Err(io::Error::other(format!(
            "line {} is not {} text; save the file as UTF-8",
            line + 1,
            encoding.name()
        ))),
        _ => Ok(text),
    }
}

#[cfg(test)]
mod tests {
    use super::decode;

    #[test]
    fn every_usual_encoding_gives_the_same_text() {
        let typed = "a = \"é\"\r\nb = 1\r\n";
        let utf16 = |mark: &str, order: fn(u16) -> [u8; 2]| {
            format!("{mark}{typed}").encode_utf16().flat_map(order).collect()
        };
        let files: [Vec<u8>; 6] = [
            typed.into(),
            format!("\u{feff}{typed}").into(),
            utf16("\u{feff}", u16::to_le_bytes),
            utf16("\u{feff}", u16::to_be_bytes),
            utf16("", u16::to_le_bytes),
            utf16("", u16::to_be_bytes),
        ];
        for file in files {
            assert_eq!(decode(&file).unwrap(), "a = \"é\"\nb = 1\n");
        }
    }

    #[test]
    fn a_code_page_is_not_guessed_at() {
        let error = decode(b"a = 1\nb = \"\xe9\"\n").unwrap_err();
        assert_eq!(error.to_string(), "line 2 is not UTF-8 text; save the file as UTF-8");
    }
}
