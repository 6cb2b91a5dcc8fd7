//! What a log puts before each line of one process.

/// Its numbers may change from line to line, as a time does, unless they are part of a name such as `web-2` or
/// `gunicorn[812]`.
pub struct Prefix(Vec<Piece>);

enum Piece {
    Text(String),
    Number,
}

impl Prefix {
    pub fn new(mut sample: &str) -> Self {
        let (mut pieces, mut text) = (Vec::new(), String::new());
        while let Some(start) = sample.find(|character: char| character.is_ascii_digit()) {
            let rest = after_digits(&sample[start..]);
            let before = &sample[..start];
            if ends_with_name(before) {
                text += &sample[..sample.len() - rest.len()];
            } else {
                // The spaces may be the number's padding.
                text += before.trim_end_matches(' ');
                pieces.extend([Piece::Text(std::mem::take(&mut text)), Piece::Number]);
            }
            sample = rest;
        }
        pieces.push(Piece::Text(text + sample));
        Self(pieces)
    }

    /// The line's own prefix and the rest.
    pub fn split<'a>(&self, line: &'a str) -> Option<(&'a str, &'a str)> {
        let mut rest = line;
        for piece in &self.0 {
            rest = match piece {
                Piece::Text(text) => rest.strip_prefix(text.as_str())?,
                Piece::Number => {
                    let number = rest.trim_start_matches(' ');
                    Some(after_digits(number)).filter(|after| after.len() < number.len())?
                }
            };
        }
        let prefix = &line[..line.len() - rest.len()];
        let splits_a_word =
            prefix.ends_with(char::is_alphabetic) && rest.starts_with(char::is_alphabetic);
        (!splits_a_word).then_some((prefix, rest))
    }

    pub fn length(&self) -> usize {
        self.0
            .iter()
            .map(|piece| {
                if let Piece::Text(text) = piece {
                    text.len()
                } else {
                    1
                }
            })
            .sum()
    }
}

fn after_digits(text: &str) -> &str {
    text.trim_start_matches(|character: char| character.is_ascii_digit())
}

fn ends_with_name(text: &str) -> bool {
    let name = text.strip_suffix(['-', '_', '.', '[']).unwrap_or(text);
    name.bytes()
        .rev()
        .take_while(u8::is_ascii_alphabetic)
        .count()
        >= 2
}
