//! Names and other text from users: matching them, and showing them safely in messages.

use unicode_normalization::UnicodeNormalization;

fn normalise_char(letter: char) -> char {
    if letter == ' ' || letter == '-' { '_' } else { letter.to_ascii_lowercase() }
}

/// Normalises a name for comparison, so that letter case and the composition of accents do not matter, and spaces,
/// hyphens and underscores are all alike.
pub(crate) fn normalise_name(name: &str) -> String {
    match name.trim() {
        name if name.is_ascii() => name.chars().map(normalise_char).collect(),
        name => name.nfkc().flat_map(char::to_lowercase).map(normalise_char).collect(),
    }
}

pub(crate) fn same_name(one: &str, other: &str) -> bool {
    match one.is_ascii() && other.is_ascii() {
        true => one.trim().chars().map(normalise_char).eq(other.trim().chars().map(normalise_char)),
        false => one == other || normalise_name(one) == normalise_name(other),
    }
}

/// Quotes untrusted text for a message: shortened, and with control characters escaped so that it cannot steer a
/// terminal.
pub(crate) fn quote(text: &str) -> String {
    const MAX_QUOTED_CHARS: usize = 60;
    let shown: String = text.chars().take(MAX_QUOTED_CHARS).collect();
    let more = if shown.len() < text.len() { "…" } else { "" };
    format!("\"{}{more}\"", escape_controls(&shown))
}

/// Replaces control characters by their escapes.
pub(crate) fn escape_controls(text: &str) -> String {
    text.chars().map(|c| if c.is_control() { c.escape_default().to_string() } else { c.to_string() }).collect()
}

/// A hint to end an error about an unknown `word`: the most similar known word, and all choices if there are few.
pub(crate) fn suggest_nearest<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let known: Vec<&str> = known.into_iter().collect();
    let word: String = word.chars().take(100).flat_map(char::to_lowercase).collect();
    let likeness = |other: &str| {
        let other = other.to_lowercase();
        strsim::jaro_winkler(&word, &other) + strsim::normalized_damerau_levenshtein(&word, &other)
    };
    let nearest = known.iter().rev().max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
    match nearest {
        None => "there is none".to_owned(),
        Some(nearest) if likeness(nearest) > 1.25 || known.len() > 20 => format!("did you mean `{nearest}`?"),
        Some(nearest) => format!("the nearest is `{nearest}`, out of: {}", known.join(", ")),
    }
}

/// Replaces whatever may be a password or token in a line of a file with asterisks.
pub(crate) fn mask_secrets(line: &str) -> String {
    let login = line.find("://").and_then(|start| Some(start + 3..start + line[start..].rfind('@')?));
    let lower = line.to_ascii_lowercase();
    let key = ["passw", "token", "secret"].iter().filter_map(|word| lower.find(word)).min();
    let value = key.and_then(|key| {
        let end = key + lower[key..].find(['=', ':'])?;
        (!lower[key..end].trim_end().ends_with("_file")).then_some(end + 1..line.len())
    });
    let is_hidden = |at: usize| [&login, &value].into_iter().flatten().any(|range| range.contains(&at));
    line.char_indices().map(|(at, letter)| if is_hidden(at) { '*' } else { letter }).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_the_same_in_any_case_and_composition() {
        assert!(same_name("Füller 1", " FU\u{308}LLER_１") && !same_name("Füller", "Fuller"));
    }

    #[test]
    fn quoted_text_cannot_steer_a_terminal() {
        assert_eq!(quote("a\u{1b}[2J\n"), r#""a\u{1b}[2J\n""#);
    }

    #[test]
    fn what_may_be_a_secret_is_masked() {
        for (line, shown) in [
            ("url = 'postgres://me:a@b/c@db/twin", "url = 'postgres://********@db/twin"),
            ("Password = 'x'", "Password =****"),
            ("password_file = 'x'", "password_file = 'x'"),
        ] {
            assert_eq!(mask_secrets(line), shown);
        }
    }
}
