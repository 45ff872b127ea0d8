//! The rules for names. All are compared without regard to letter case.
//!
//! A file's names are only keys in the catalog: none ever becomes a path on a node.

use ashlar_proto::asm::Failure;

use super::invalid;

const MAX_WORD_BYTES: usize = 63;
const MAX_GROUP_BYTES: usize = 30;
const MAX_ALIAS_BYTES: usize = 512;

fn is_word_character(character: char) -> bool {
    character.is_ascii_alphanumeric() || "_$#-".contains(character)
}

/// The start of a name that came from outside, fit to be quoted in a message.
pub fn quoted(name: &str) -> String {
    format!("{:?}", name.chars().take(120).collect::<String>())
}

/// Checks the name of a node, disk, failure group or database.
pub fn check_word(kind: &str, name: &str) -> Result<(), Failure> {
    let fits = (1..=MAX_WORD_BYTES).contains(&name.len());
    if fits && !name.starts_with('.') && name.chars().all(|it| is_word_character(it) || it == '.') {
        return Ok(());
    }
    Err(invalid(format!(
        "{} is not a valid {kind} name; use 1 to {MAX_WORD_BYTES} letters, digits and _ $ # - .",
        quoted(name)
    )))
}

/// A group's name as it is kept: in upper case, with no `+`.
pub fn group(name: &str) -> Result<String, Failure> {
    let bare = name.strip_prefix('+').unwrap_or(name);
    let sound = bare.len() <= MAX_GROUP_BYTES
        && bare.starts_with(|it: char| it.is_ascii_alphabetic())
        && bare
            .chars()
            .all(|it| it.is_ascii_alphanumeric() || it == '_');
    if sound {
        return Ok(bare.to_ascii_uppercase());
    }
    Err(invalid(format!(
        "{} is not a valid disk group name; use a letter, then up to 29 letters, digits and _",
        quoted(name)
    )))
}

/// What becomes of an owner's label in a system name.
pub fn label(label: &str) -> String {
    let tidy = |it: char| if is_word_character(it) { it } else { '_' };
    let label: String = label.chars().take(MAX_WORD_BYTES).map(tidy).collect();
    if label.is_empty() {
        "file".to_owned()
    } else {
        label
    }
}

/// An alias in full, from `+GROUP/a/b` or `a/b`.
pub fn alias(group: &str, alias: &str) -> Result<String, Failure> {
    let refuse = |why: &str| {
        Err(invalid(format!(
            "{} is not a valid file name: {why}",
            quoted(alias)
        )))
    };
    let path = match alias.strip_prefix('+').map(|rest| rest.split_once('/')) {
        None => alias,
        Some(Some((named, path))) if named.eq_ignore_ascii_case(group) => path,
        Some(_) => return refuse(&format!("write it as +{group}/name")),
    };
    if path.len() > MAX_ALIAS_BYTES {
        return refuse(&format!("keep it within {MAX_ALIAS_BYTES} bytes"));
    }
    if path.split('/').any(|part| matches!(part, "" | "." | "..")) {
        return refuse("no part between slashes may be empty, \".\" or \"..\"");
    }
    if path.contains(char::is_control) {
        return refuse("remove its control characters");
    }
    let is_number = |part: &str| !part.is_empty() && part.bytes().all(|it| it.is_ascii_digit());
    if path.matches('/').count() == 2 && path.rsplit('.').take(2).all(is_number) {
        return refuse("the form folder/folder/name.number.number is kept for system names");
    }
    Ok(format!("+{group}/{path}"))
}

/// The form in which file names are compared.
pub fn key(name: &str) -> String {
    name.to_lowercase()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn aliases_stay_in_their_group() {
        assert_eq!(
            alias("DATA", "+data/a/Über 1.txt").unwrap(),
            "+DATA/a/Über 1.txt"
        );
        assert_eq!(alias("DATA", "linux-6.1.2").unwrap(), "+DATA/linux-6.1.2");
        for bad in [
            "+FRA/a",
            "+DATA",
            "+DATA/",
            "/a",
            "a//b",
            "../a",
            "a\nb",
            "db/datafile/users.256.1",
        ] {
            assert!(alias("DATA", bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn groups_and_labels_are_tidied() {
        assert_eq!(group("+data_2").unwrap(), "DATA_2");
        for bad in ["", "+", "2a", "a b", "a/b", &"a".repeat(31)] {
            assert!(group(bad).is_err(), "{bad}");
        }
        assert_eq!(label("../my räume"), "___my_r_ume");
    }
}
