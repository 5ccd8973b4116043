//! Making room in a configuration for our own store directory.

const KEY: &str = "store_dir";

/// Removes every `store_dir` entry. The server rejects a second one as a duplicate.
pub(super) fn without_store_dir(config: &str) -> String {
    let mut kept = String::new();
    let mut rest = config;
    while let Some((before, after)) = rest.split_once(KEY) {
        let (head, tail) = before.strip_suffix('"').zip(after.strip_prefix('"')).unwrap_or((before, after));
        let starts_entry = head.trim_end_matches([' ', '\t']).chars().next_back().is_none_or(|c| "\n{,;".contains(c));
        match after_value(tail).filter(|_| starts_entry) {
            Some(next) => {
                kept.push_str(head);
                rest = next;
            }
            None => {
                kept.extend([before, KEY]);
                rest = after;
            }
        }
    }
    kept + rest
}

/// Skips the separator and the value that follow a key.
fn after_value(text: &str) -> Option<&str> {
    const SEPARATORS: [char; 4] = [' ', '\t', ':', '='];
    let value = text.strip_prefix(SEPARATORS)?.trim_start_matches(SEPARATORS);
    let rest = match value.chars().next()? {
        quote @ ('"' | '\'') => value[1..].split_once(quote)?.1,
        _ => value.trim_start_matches(|c: char| !c.is_whitespace() && !",;}".contains(c)),
    };
    Some(rest.trim_start_matches([' ', '\t', ',', ';']))
}

#[cfg(test)]
mod tests {
    use super::without_store_dir;

    #[test]
    fn the_entry_is_removed_however_it_is_written() {
        for (config, expected) in [
            ("store_dir: /data\nport: 1", "\nport: 1"),
            ("jetstream {\n  store_dir = '/my data'\n}", "jetstream {\n  \n}"),
            ("jetstream {store_dir $STORE}", "jetstream {}"),
            (r#"{"jetstream": {"store_dir": "/data", "max_file": 1}}"#, r#"{"jetstream": {"max_file": 1}}"#),
        ] {
            assert_eq!(without_store_dir(config), expected);
        }
    }

    #[test]
    fn other_mentions_are_kept() {
        for config in ["# set store_dir below\nport: 1", "my_store_dir: a", "store_directory: a", "a: \"store_dir\""] {
            assert_eq!(without_store_dir(config), config);
        }
    }
}
