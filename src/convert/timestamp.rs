//! Checks the time at which a share lapses, so that a bad one costs that share and nothing more.

/// Reads a time with its offset, and writes it as RFC 3339 does.
pub fn normalize(text: &str) -> Option<String> {
    let (date, rest) = text.trim().split_once(['T', 't', ' '])?;
    let (time, offset) = rest.split_at(rest.find(['Z', 'z', '+', '-'])?);
    let (time, fraction) = time.split_once('.').unwrap_or((time, "0"));
    let [year, month, day] = numbers(date, '-', [4, 2, 2])?;
    let [hour, minute, second] = numbers(time, ':', [2, 2, 2])?;
    let offset = match (offset, offset.len()) {
        ("Z" | "z", _) => "+00:00".to_owned(),
        (_, 3) => format!("{offset}:00"),
        (_, 5) => format!("{}:{}", offset.get(..3)?, offset.get(3..)?),
        _ => offset.to_owned(),
    };
    let [offset_hour, offset_minute] = numbers(offset.strip_prefix(['+', '-'])?, ':', [2, 2])?;
    let days = match month {
        2 if year % 4 == 0 && (year % 100 != 0 || year % 400 == 0) => 29,
        2 => 28,
        4 | 6 | 9 | 11 => 30,
        1..=12 => 31,
        _ => return None,
    };
    let date_exists = year > 0 && (1..=days).contains(&day);
    let time_exists = hour < 24 && minute < 60 && second < 60 && offset_hour < 16 && offset_minute < 60;
    (date_exists && time_exists && fraction.len() <= 9 && is_digits(fraction))
        .then(|| format!("{date}T{time}.{fraction}{offset}"))
}

fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

fn numbers<const N: usize>(text: &str, separator: char, widths: [usize; N]) -> Option<[u32; N]> {
    let parts = text.split(separator);
    if !parts.clone().map(str::len).eq(widths) || !parts.clone().all(is_digits) {
        return None;
    }
    parts.filter_map(|part| part.parse().ok()).collect::<Vec<_>>().try_into().ok()
}
