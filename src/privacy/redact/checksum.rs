//! The check digits of card numbers and IBANs. Both take letters and digits only.

/// 0 for a valid number.
pub fn luhn(digits: &[char]) -> u32 {
    let weigh = |(position, digit): (usize, u32)| {
        if position % 2 == 0 {
            digit
        } else {
            digit * 2 % 10 + digit / 5
        }
    };
    digits
        .iter()
        .rev()
        .filter_map(|digit| digit.to_digit(10))
        .enumerate()
        .map(weigh)
        .sum::<u32>()
        % 10
}

/// 1 for a valid IBAN.
pub fn iban(characters: &[char]) -> u32 {
    let (head, tail) = characters.split_at(characters.len().min(4));
    let values = tail
        .iter()
        .chain(head)
        .filter_map(|character| character.to_digit(36));
    values.fold(0, |rest, value| {
        (rest * if value < 10 { 10 } else { 100 } + value) % 97
    })
}

/// A number without its separators.
pub fn skeleton(text: &str) -> Vec<char> {
    text.chars().filter(char::is_ascii_alphanumeric).collect()
}
