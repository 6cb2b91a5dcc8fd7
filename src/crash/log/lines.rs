//! A stream's lines, whatever its Unicode encoding and its line endings.

use std::io::{self, Read};

use crate::support::text;

const CHUNK_BYTES: u64 = 64 * 1024;
/// The rest of a longer line is dropped.
const LONGEST_LINE_BYTES: usize = 1 << 20;

pub struct Line<'a> {
    pub text: &'a str,
    /// From 1.
    pub number: usize,
    /// The encoding that some of its bytes are not valid in.
    pub damaged: Option<&'static str>,
}

pub fn each(mut source: impl Read, take: &mut dyn FnMut(Line)) -> io::Result<()> {
    let (mut bytes, mut decoded, mut line) = (Vec::new(), String::new(), String::new());
    source.by_ref().take(CHUNK_BYTES).read_to_end(&mut bytes)?;
    let encoding = text::encoding_of(&bytes);
    let mut decoder = encoding.new_decoder_with_bom_removal();
    let (mut number, mut had_errors, mut returns) = (0, false, 0);
    let mut emit = |line: &mut String, had_errors: bool| {
        number += 1;
        let damaged =
            (had_errors && line.contains(char::REPLACEMENT_CHARACTER)).then(|| encoding.name());
        take(Line {
            text: line.trim_end_matches(['\0', '\x1a']).trim_end(),
            number,
            damaged,
        });
        line.clear();
    };
    loop {
        let is_last = bytes.is_empty();
        decoded.clear();
        decoded.reserve(
            decoder
                .max_utf8_buffer_length(bytes.len())
                .unwrap_or_default(),
        );
        had_errors |= decoder.decode_to_string(&bytes, &mut decoded, is_last).2;
        let mut rest = decoded.as_str();
        while !rest.is_empty() {
            let end = memchr::memchr2(b'\n', b'\r', rest.as_bytes()).unwrap_or(rest.len());
            if end > 0 {
                // Returns that no newline followed are line endings of their own; Windows also makes `\r\r\n`.
                (1..std::mem::take(&mut returns)).for_each(|_| emit(&mut line, had_errors));
                line.push_str(
                    &rest[..rest.floor_char_boundary(end.min(LONGEST_LINE_BYTES - line.len()))],
                );
            }
            let ending = rest.as_bytes().get(end);
            if ending.is_some() && returns == 0 {
                emit(&mut line, had_errors);
            }
            returns = if ending == Some(&b'\r') {
                returns + 1
            } else {
                0
            };
            rest = rest.get(end + 1..).unwrap_or_default();
        }
        if is_last {
            emit(&mut line, had_errors);
            return Ok(());
        }
        bytes.clear();
        source.by_ref().take(CHUNK_BYTES).read_to_end(&mut bytes)?;
    }
}
